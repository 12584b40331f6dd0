package descriptors

import (
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/override"
)

// addPlanLimit adds a limit of a plan, as its holder's overrides leave it.
func (b *Bill) addPlanLimit(i int, limit *Limit, holder Holder, add func(*Limit, Holder)) {
	item, d := &b.Items[i], &b.call.Descriptors[i]
	plain, special := item.Consumer.Overrides, item.Consumer.Special
	if holder == Group {
		plain, special = item.Consumer.GroupOverrides, item.Consumer.GroupSpecial
	}
	var chosen *override.Override
	if special != nil {
		chosen = special.Choose(limit.Name, time.UnixMicro(item.Consumer.Now), func(key, value string) bool {
			// One caller must not resize a bucket that others share.
			if !slices.Contains(limit.Per, key) {
				return false
			}
			given, _ := b.find(d, key)
			return given == value
		})
	}
	amount, resize := plain[limit.Name]
	switch {
	case limit.Unlimited:
		if resize || chosen != nil && !chosen.Unlimited {
			b.skipped = append(b.skipped, skip{item: i, limit: limit, reason: overrideIgnored})
		}
	case chosen != nil && chosen.Unlimited:
		b.addLifted(item, limit, holder, add)
		return
	case chosen != nil && chosen.Amount != nil:
		limit = limit.resized(*chosen.Amount)
	case resize:
		limit = limit.resized(amount)
	}
	add(b.fittedPlanLimit(limit), holder)
}

// addLifted adds a limit that an override makes unlimited. Its bucket is left alone, and
// it still replaces the limits that it names.
func (b *Bill) addLifted(item *Item, limit *Limit, holder Holder, add func(*Limit, Holder)) {
	item.Consumer.Lifted = append(item.Consumer.Lifted, Line{Limit: limit, Holder: holder})
	shadow := config.Response{Shadow: limit.OnExceeded.Shadow} // a limit in shadow replaces none
	if limit.Meter == nil {
		add(&Limit{Label: limit.Label, Limit: &config.Limit{
			Name: limit.Name, Unlimited: true, Per: limit.Per, Replaces: limit.Replaces, OnExceeded: shadow,
		}}, holder)
		return
	}
	// Only a line has its calls weighed and settled, and the history must go on counting
	// the meter. So they go to a bucket of their own, which is too large to fill.
	counter := compileLimit(&config.Limit{
		Name: limit.Name, Meter: limit.Meter, Per: limit.Per, Replaces: limit.Replaces, OnStoreError: backend.FailAllow, OnExceeded: shadow, Hidden: true,
		Algorithm: backend.TokenBucket, Capacity: backend.MaxCapacity, Unit: limit.Unit, Multiplier: limit.Multiplier,
		Amount: config.MaxAmount, Burst: config.MaxAmount, Initial: config.MaxAmount,
	}, false)
	counter.keyEnd += override.BucketSuffix
	add(counter, holder)
	b.Lines[len(b.Lines)-1].Shadow = true
}
