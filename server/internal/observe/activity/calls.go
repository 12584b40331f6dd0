package activity

import (
	"hash/maphash"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

// A consumer's id does not say which rules its calls meet, or what they weigh. So a few of its
// calls are kept, each of another kind, for a dry run to repeat. They stay on this replica.

const (
	passedKindsKept = 4
	deniedKindsKept = 2
	// maxSampleSize bounds the memory of one call that is kept. A larger one is not kept.
	maxSampleSize = 1 << 10
	// leastSampleLife keeps a consumer with many kinds of call from having each one copied.
	leastSampleLife = time.Second
	// sampleLife is how long a call still counts, once its consumer has gone on to other kinds.
	sampleLife = minutesKept * time.Minute
)

// A Sample is one of a consumer's recent calls. It is shared, and must not be changed.
type Sample struct {
	Call descriptors.Call
	// Patience is as in a decision.
	Patience time.Duration

	kind, rule uint64
	plan       string
	// copied is when the call was made, and seen is when the last of its kind was.
	copied, seen time.Time
}

// recentCalls keeps the denied apart, so that a flood of calls that pass cannot hide them.
type recentCalls struct{ passed, denied []Sample }

var kindSeed = maphash.MakeSeed()

// add notes a call, of which one item is the consumer's.
func (r *recentCalls) add(d *decision.Decision, item int) {
	sample := Sample{
		Patience: d.Patience,
		kind:     kindOf(d),
		rule:     maphash.String(kindSeed, d.RuleName(item)),
		plan:     d.Items[item].Consumer.AppliedPlan,
		copied:   d.Started,
		seen:     d.Started,
	}
	// The calls that named the consumer's earlier plan will not come again.
	isOutdated := func(s Sample) bool { return s.rule == sample.rule && s.plan != sample.plan }
	r.passed = slices.DeleteFunc(r.passed, isOutdated)
	r.denied = slices.DeleteFunc(r.denied, isOutdated)
	if d.Culprit == nil {
		r.passed = keep(r.passed, passedKindsKept, sample, d)
		return
	}
	// Each end user who is denied is a kind of its own.
	sample.kind += maphash.Bytes(kindSeed, d.Culprit.Request.Key)
	r.denied = keep(r.denied, deniedKindsKept, sample, d)
}

// kindOf is the same for calls that meet the same rules at the same price.
func kindOf(d *decision.Decision) (kind uint64) {
	const multiplier = 0x9E3779B97F4A7C15 // odd, and with no pattern in its bits
	mix := func(n uint64) { kind = (kind + n) * multiplier }
	for i := range d.Items {
		mix(maphash.String(kindSeed, d.RuleName(i)))
		mix(hitsToRepeat(d, i))
	}
	for i := range d.Weighings {
		// A learned weight drifts, while the calls stay the same.
		if w := &d.Weighings[i]; w.Kind != nil {
			mix(maphash.Bytes(kindSeed, w.Kind))
		} else {
			mix(uint64(w.Weight))
		}
	}
	return kind
}

// hitsToRepeat returns a descriptor's hits, or 0 if it charges for a request that is over. It is
// the probe before the next request that such a limit stops.
func hitsToRepeat(d *decision.Decision, item int) uint64 {
	descriptor := &d.Call.Descriptors[item]
	chargesAlways := func(c decision.Check) bool { return c.Limit.Always && !c.Shadow }
	if d.IsReport(item) || (descriptor.HasHits && slices.ContainsFunc(d.Verdicts[item].Checks, chargesAlways)) {
		return 0
	}
	return d.Call.HitsOf(descriptor)
}

// keep puts a call among some samples, unless one is of its kind already.
func keep(samples []Sample, most int, sample Sample, d *decision.Decision) []Sample {
	stalest := 0
	for i := range samples {
		if samples[i].kind == sample.kind {
			samples[i].seen = sample.seen
			samples[i].Patience = sample.Patience
			return samples
		}
		if samples[i].seen.Before(samples[stalest].seen) {
			stalest = i
		}
	}
	isFull := len(samples) == most
	if isFull && sample.seen.Sub(samples[stalest].copied) < leastSampleLife {
		return samples
	}
	if !isWorthKeeping(&d.Call) {
		return samples
	}
	sample.Call = copyCall(d)
	if isFull {
		samples[stalest] = sample
		return samples
	}
	return append(samples, sample)
}

// isWorthKeeping leaves out refunds, which nothing stops, and large calls.
func isWorthKeeping(call *descriptors.Call) bool {
	const descriptorSize, entrySize = 48, 32
	size := 0
	for _, descriptor := range call.Descriptors {
		size += descriptorSize
		for _, entry := range descriptor.Entries {
			size += entrySize + len(entry.Key) + len(entry.Value)
		}
		if descriptor.Refund || size > maxSampleSize {
			return false
		}
	}
	return true
}

// copyCall shares no memory with the decision, which the next call uses again.
func copyCall(d *decision.Decision) descriptors.Call {
	call := descriptors.Call{Domain: d.DomainName(), Descriptors: slices.Clone(d.Call.Descriptors), Hits: d.Call.Hits}
	for i := range call.Descriptors {
		descriptor := &call.Descriptors[i]
		if hitsToRepeat(d, i) == 0 {
			descriptor.Hits = 0
			descriptor.HasHits = true
		}
		if descriptor.Override != nil {
			descriptor.Override = new(*descriptor.Override)
		}
		descriptor.Entries = slices.Clone(descriptor.Entries)
		for j, entry := range descriptor.Entries {
			descriptor.Entries[j] = descriptors.Entry{Key: strings.Clone(entry.Key), Value: strings.Clone(entry.Value)}
		}
	}
	return call
}

// latest returns the samples that still count, the latest first.
func (r *recentCalls) latest() []Sample {
	samples := slices.Concat(r.denied, r.passed)
	slices.SortStableFunc(samples, func(a, b Sample) int { return b.seen.Compare(a.seen) })
	if len(samples) == 0 {
		return nil
	}
	last := samples[0].seen
	return slices.DeleteFunc(samples, func(s Sample) bool { return last.Sub(s.seen) > sampleLife })
}

// Calls returns a few of a consumer's calls to this replica, the latest first.
func (r *Recent) Calls(domain, id string) []Sample {
	c, ok := r.consumers.GetIfPresent(scopedName{domain, id})
	if !ok {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.calls.latest()
}

// GroupCalls returns the latest calls to this replica by a group's members, each of another kind.
func (r *Recent) GroupCalls(domain, group string) (samples []Sample) {
	for key, c := range r.consumers.All() {
		c.mu.Lock()
		if key.domain == domain && c.group == group {
			samples = append(samples, c.calls.latest()...)
		}
		c.mu.Unlock()
	}
	slices.SortFunc(samples, func(a, b Sample) int { return b.seen.Compare(a.seen) })
	seen := map[uint64]bool{}
	samples = slices.DeleteFunc(samples, func(s Sample) bool {
		isRepeat := seen[s.kind]
		seen[s.kind] = true
		return isRepeat
	})
	return first(samples, passedKindsKept+deniedKindsKept)
}
