package descriptors

import (
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/override"
	"github.com/tollgate-rls/tollgate/internal/receipt/fine"
)

// addPlanLimit adds a limit of a plan, as its holder's overrides leave it. A special override
// that fits the call wins over a plain amount.
func (b *Bill) addPlanLimit(item int, limit *Limit, holder Holder) {
	limit = limit.onCycleDay(b.Items[item].Consumer.cycleDayOf(holder))
	amounts, specials := b.Items[item].Consumer.overridesOf(holder)
	var special *override.Override
	if specials != nil {
		special = b.chooseSpecial(item, limit, specials, b.Items[item].Consumer.now())
	}
	amount, hasAmount := amounts[limit.Name]

	var raisedIn time.Duration
	switch {
	case limit.Unlimited:
		// It has no period, so an amount would mean nothing.
		if hasAmount || (special != nil && !special.Unlimited) {
			b.skipped = append(b.skipped, skip{item: item, limit: limit, reason: overrideIgnored})
		}
	case special != nil && special.Unlimited:
		b.addLifted(item, limit, holder)
		return
	case special != nil && special.Amount != nil:
		raisedIn = b.untilRaised(item, limit, holder, special)
		limit = limit.resized(*special.Amount)
	case hasAmount:
		limit = limit.resized(amount)
	}
	first := len(b.Lines)
	b.addLine(item, b.fittedPlanLimit(limit), holder)
	b.Lines[first].RaisedIn = raisedIn
}

// untilRaised returns how long until a plan's limit has a higher amount than the special
// override that applies now, or 0 if no override's end will give it one.
func (b *Bill) untilRaised(item int, limit *Limit, holder Holder, current *override.Override) time.Duration {
	consumer := &b.Items[item].Consumer
	amounts, specials := consumer.overridesOf(holder)
	lasting, isOverridden := amounts[limit.Name]
	if !isOverridden {
		lasting = limit.Amount
	}
	// Each override that expires may uncover another.
	for special := current; special != nil && !special.Expires.IsZero(); {
		end := special.Expires
		special = b.chooseSpecial(item, limit, specials, end)
		raised := lasting > *current.Amount
		if special != nil {
			raised = special.Unlimited || (special.Amount != nil && *special.Amount > *current.Amount)
		}
		if raised {
			return end.Sub(consumer.now())
		}
	}
	return 0
}

func (c *Consumer) now() time.Time { return time.UnixMicro(c.Now) }

// overridesOf returns the consumer's own overrides, or its group's.
func (c *Consumer) overridesOf(holder Holder) (amounts map[string]config.Amount, specials *override.List) {
	if holder == Group {
		return c.GroupOverrides, c.GroupSpecial
	}
	return c.Overrides, c.Special
}

// chooseSpecial returns the special override of a limit that applies to this call at some time, or nil.
func (b *Bill) chooseSpecial(item int, limit *Limit, specials *override.List, at time.Time) *override.Override {
	return specials.Choose(limit.Name, at, func(key, value string) bool {
		// One caller must not resize a bucket that others share.
		if !slices.Contains(limit.Per, key) {
			return false
		}
		given, _ := b.find(&b.call.Descriptors[item], key)
		return given == value
	})
}

// resized returns the limit with another amount, and its burst in proportion. Its key is the
// same, so the holder keeps its bucket.
func (l *Limit) resized(amount config.Amount) *Limit {
	if l.countsPlaces() {
		// Places are whole.
		amount = min(amount/config.One, config.MaxConcurrent) * config.One
	}
	source := *l.Limit
	source.Amount = amount
	source.Burst = amount
	source.Initial = amount

	// There is no proportion to keep from a limit of 0, or in one.
	if l.Amount > 0 && amount > 0 {
		scale := func(a config.Amount) config.Amount {
			scaled, _, _ := fine.MulAddDiv(uint64(a), uint64(amount), 0, uint64(l.Amount))
			return config.Amount(min(scaled, uint64(config.MaxAmount)))
		}
		source.Burst = max(scale(l.Burst), leastAmount)
		source.Initial = scale(l.Initial)
	}
	return compileLimit(&source, neverCount)
}

// addLifted adds a limit that an override makes unlimited. Its bucket is left alone, and
// it still replaces the limits that it names.
func (b *Bill) addLifted(item int, limit *Limit, holder Holder) {
	consumer := &b.Items[item].Consumer
	consumer.Lifted = append(consumer.Lifted, Line{Limit: limit, Holder: holder})

	source := &config.Limit{
		Name:     limit.Name,
		Per:      limit.Per,
		Replaces: limit.Replaces,
		// Shadow is kept because a limit in shadow replaces none.
		OnExceeded: config.Response{Shadow: limit.OnExceeded.Shadow},
	}
	if limit.Meter == nil {
		source.Unlimited = true
		b.addLine(item, &Limit{Limit: source, Label: limit.Label, lifted: true}, holder)
		return
	}

	// The meter must go on learning from the calls, and earlier releases bill only what a bucket
	// is charged. So they go to a bucket of their own, which is too large to fill.
	source.Meter = limit.Meter
	source.Unit = limit.Unit
	source.Multiplier = limit.Multiplier
	source.Algorithm = backend.TokenBucket
	source.Capacity = backend.MaxCapacity
	source.Amount = config.MaxAmount
	source.Burst = config.MaxAmount
	source.Initial = config.MaxAmount
	source.OnStoreError = backend.FailAllow
	source.Hidden = true

	huge := compileLimit(source, neverCount)
	huge.keyEnd += override.BucketSuffix
	huge.lifted = true
	b.addLine(item, huge, holder)
	// It must never deny. That is said on the line, since a limit in shadow would stop replacing.
	b.Lines[len(b.Lines)-1].Shadow = true
}
