package descriptors

import (
	"cmp"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// BillingCalendar returns the months by which an item's consumer is billed, once the bill is
// priced. They start on its cycle day, or else its group's. Their zone is that of the first
// monthly limit with a calendar in its plan, or else in its group's, or else UTC.
func (b *Bill) BillingCalendar(item *Item) backend.Calendar {
	consumer := &item.Consumer
	ownZone := zoneOfMonths(b.domain.Plans[consumer.AppliedPlan])
	groupZone := zoneOfMonths(b.domain.Plans[consumer.GroupPlan])
	return backend.Calendar{
		Zone:     cmp.Or(ownZone, groupZone, time.UTC),
		Months:   1,
		CycleDay: cmp.Or(consumer.CycleDay, consumer.GroupCycleDay),
	}
}

func zoneOfMonths(plan []*config.Limit) *time.Location {
	for _, limit := range plan {
		if limit.Unit == config.Month && limit.Zone != nil {
			return limit.Zone
		}
	}
	return nil
}
