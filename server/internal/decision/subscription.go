package decision

import (
	"time"

	"github.com/tollgate-rls/tollgate/server/internal/state/history"
)

// SubscriptionOf returns the plan, group and billing cycle under which history counts a
// descriptor's usage. Its rule must apply plans.
func (d *Decision) SubscriptionOf(index int) history.Subscription {
	item := &d.Items[index]
	year, month, _ := d.Started.UTC().Date()
	start := time.Date(year, month, 1, 0, 0, 0, 0, time.UTC)
	return history.Subscription{
		Plan:  d.PlanOf(item),
		Group: item.Consumer.Group,
		Cycle: history.NewCycle(start, start.AddDate(0, 1, 0)),
	}
}
