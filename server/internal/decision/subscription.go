package decision

import "github.com/tollgate-rls/tollgate/server/internal/state/history"

// SubscriptionOf returns the plan, group and billing cycle under which history counts a
// descriptor's usage. The call must have been priced.
func (d *Decision) SubscriptionOf(index int) history.Subscription {
	item := &d.Items[index]
	if item.Consumer.Unread {
		// A report puts such usage under the plan that the record has by then, and says so.
		return history.Subscription{}
	}
	start, end := d.BillingCalendar(item).Window(d.Started)
	return history.Subscription{
		Plan:  item.Consumer.AppliedPlan,
		Group: item.Consumer.Group,
		Cycle: history.NewCycle(start, end),
	}
}
