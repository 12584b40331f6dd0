package descriptors

import (
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// A skip is a limit or an override that did not apply, kept for Explain.
type skip struct {
	item    int
	limit   *Limit
	reason  skipReason
	missing string // for lacksEntry, the key that the call lacks, and for notReported the meter
}

type skipReason uint8

const (
	lacksEntry      skipReason = iota // the limit counts per an entry that the call lacks
	meterSkips                        // the call's weight on the limit's meter is skip
	notReported                       // the rule reports a meter that the limit is not on
	replaced                          // another limit of the call replaces it
	overrideIgnored                   // a consumer's override would resize an unlimited limit
)

// listLimits adds a line for each limit of each descriptor.
func (b *Bill) listLimits() {
	for first := range b.Items {
		if b.followsInGroup(first) {
			continue
		}
		// A store needs the requests of a quota group side by side, wherever the call has them.
		for i := first; i >= 0; i = b.nextInGroup(i) {
			b.listLimitsOf(i)
		}
	}
}

func (b *Bill) listLimitsOf(i int) {
	item := &b.Items[i]
	d := &b.call.Descriptors[i]
	switch {
	case d.Override != nil && !isReceipt(d):
		b.listOverridden(i)
	case item.Rule != nil:
		for _, limit := range item.Rule.limits {
			b.addLine(i, limit, Nobody)
		}
	}
	if item.appliesPlans() {
		b.listPlanLimits(i)
	}
}

// listOverridden adds the lines of a descriptor that brings its own limit. It needs no rule.
func (b *Bill) listOverridden(item int) {
	rule := b.Items[item].Rule
	b.addLine(item, b.index.override(rule, b.call.Descriptors[item].Override), Nobody)
	if rule == nil {
		return
	}
	// An override is a rate, so it leaves the rule's limits on requests in flight in force.
	for _, limit := range rule.limits {
		if limit.countsPlaces() {
			b.addLine(item, limit, Nobody)
		}
	}
}

// addLine adds a limit's line, and its guard's.
func (b *Bill) addLine(item int, limit *Limit, holder Holder) {
	d := &b.call.Descriptors[item]
	line := Line{
		Item:   item,
		Holder: holder,
		Hits:   b.call.HitsOf(d),
		Cost:   config.One,
		Weight: config.One,
		Shadow: limit.OnExceeded.Shadow,
	}
	line.pointAtLimit(limit)
	b.markTrial(&line)
	if line.trial {
		line.Limit = limit.failingNoCall()
		b.hasTrials = true
	}
	if b.IsReport(item) {
		line.Limit = limit.failingNoCall()
	}
	if b.needsLook(&line) || b.hasKeyAsWritten(&line) {
		b.mayNeedFurtherLines = true
	}
	if rule := b.Items[item].Rule; rule != nil {
		line.Cost = rule.Cost
		// A rule's shadow mode does not reach a limit that the call brought.
		if rule.Shadow && !limit.overridden {
			line.Shadow = true
		}
	}
	if limit.countsPlaces() {
		// A call takes one place whatever its hits and cost.
		line.Hits = min(line.Hits, onePlace)
		line.Cost = config.One
	}
	b.Lines = append(b.Lines, line)

	if limit.guard != nil && b.seeksAdmission(item) {
		line.pointAtGuard()
		b.Lines = append(b.Lines, line)
	}
}

// seeksAdmission reports whether a descriptor asks to let a request in. A settlement, a refund
// or a report does not, so it takes no place and offers nothing to a guard.
func (b *Bill) seeksAdmission(item int) bool {
	return !b.Settles && !b.call.Descriptors[item].Refund && !b.IsReport(item)
}

// keepLines drops the lines that keep turns down. It asks once about each, in order, and keep
// may change the line.
func (b *Bill) keepLines(keep func(*Line) bool) {
	kept := 0
	for i := range b.Lines {
		if keep(&b.Lines[i]) {
			b.Lines[kept] = b.Lines[i]
			kept++
		}
	}
	b.Lines = b.Lines[:kept]
}

// noteSkipped records why a line is dropped.
func (b *Bill) noteSkipped(line *Line, reason skipReason, missing string) {
	if line.isPrimary() {
		b.skipped = append(b.skipped, skip{item: line.Item, limit: line.Limit, reason: reason, missing: missing})
	}
}

// dropInapplicable drops the limits that this call gives nothing to count.
func (b *Bill) dropInapplicable(learned Learned) {
	b.keepLines(func(line *Line) bool {
		for _, key := range line.Limit.Per {
			if _, ok := b.find(b.descriptorOf(line), key); !ok {
				b.noteSkipped(line, lacksEntry, key)
				return false
			}
		}
		if reported := b.Items[line.Item].reported(); reported != nil {
			// The meter's weights, and so its skip, have no say in what has been reported.
			_, applies := b.weightOfReport(reported, line.Limit.Meter)
			if !applies && !line.Limit.Unlimited {
				b.noteSkipped(line, notReported, reported.Name)
			}
			return applies
		}
		if line.Limit.Meter != nil && b.isSkippedBy(line.Limit.Meter, learned) {
			b.noteSkipped(line, meterSkips, "")
			return false
		}
		return true
	})
}

// isSkippedBy reports whether a meter's limits are to be left out of this call. It weighs the
// call only if the meter could skip it.
func (b *Bill) isSkippedBy(m *config.Meter, learned Learned) bool {
	if b.KeepSkipped || !b.domain.meters[m].maySkip {
		return false
	}
	// A short receipt shows that the call it settles was not skipped, and needs these lines to
	// find the buckets.
	if b.shortSettlementOf(m) != nil {
		return false
	}
	return b.weighing(m, learned).skipped
}

// dropReplaced drops the limits that others of this call replace.
func (b *Bill) dropReplaced() {
	names := b.namesReplacedBy(func(*Limit) bool { return true })
	if names == nil {
		return
	}
	// Limits that replace one another would leave none. They do in envoyproxy/ratelimit, and
	// so under its syntax.
	if !b.index.options.RatelimitSyntax {
		names = b.withoutCycles(names)
	}
	b.keepLines(func(line *Line) bool {
		// An unlimited line charges nothing, and is kept to mark its item as unlimited.
		if line.Limit.Unlimited || !names[line.Limit.PublicName()] {
			return true
		}
		b.noteSkipped(line, replaced, "")
		return false
	})
}

// withoutCycles narrows the names that some limit replaces to those on a chain from a limit that
// stays. If a replaces b and b replaces c, both b and c go. If a and b only replace each other,
// neither does.
func (b *Bill) withoutCycles(named map[string]bool) map[string]bool {
	// Each round follows the chains one step further, until that finds no more.
	var reached map[string]bool
	for {
		more := b.namesReplacedBy(func(l *Limit) bool {
			name := l.PublicName()
			return !named[name] || reached[name]
		})
		if len(more) == len(reached) {
			return reached
		}
		reached = more
	}
}

// isOfAnyPlan reports whether a line is one of those that a reset takes from every plan. It may not
// be of the consumer's own, so the limits that it would replace must still be reset.
func (b *Bill) isOfAnyPlan(line *Line) bool {
	item := &b.Items[line.Item]
	return line.Holder == Member && item.Consumer.EveryPlan && b.LacksPlanEntry(item)
}

// namesReplacedBy returns the names that the chosen limits of the call replace, or nil.
func (b *Bill) namesReplacedBy(chosen func(*Limit) bool) (names map[string]bool) {
	for i := range b.Lines {
		limit := b.Lines[i].Limit
		// A trial must not lift a limit that is enforced.
		if len(limit.Replaces) == 0 || b.Lines[i].trial || b.isOfAnyPlan(&b.Lines[i]) || !chosen(limit) {
			continue
		}
		for _, name := range limit.Replaces {
			put(&names, name, true)
		}
	}
	return names
}

// makeRequests drops the lines that need no bucket, and gives each of the rest its request.
func (b *Bill) makeRequests() {
	b.Requests = slices.Grow(b.Requests, len(b.Lines))
	b.keepLines(func(line *Line) bool {
		limit := line.Limit
		item := &b.Items[line.Item]

		// A settlement or a refund takes no place. The line has stayed until now so that it
		// replaces the same limits as it did when the call was charged.
		if limit.countsPlaces() && line.Correction == nil && !b.seeksAdmission(line.Item) {
			return false
		}

		item.noteLive(line)

		// A descriptor is unlimited only if none of its limits has a bucket.
		item.Unlimited = limit.Unlimited && !item.hasLines()
		if limit.Unlimited {
			return false
		}

		// Lines are in the order of their items, so those of one item are adjacent.
		if !item.hasLines() {
			item.First = len(b.Requests)
		}
		item.End = len(b.Requests) + 1
		b.addRequest(line)
		return true
	})
}

// noteLive records that a line applies to the item, unless it is a trial.
func (item *Item) noteLive(line *Line) {
	switch {
	case line.trial:
	case line.Limit.Unlimited:
		item.hasLiveUnlimited = true
	default:
		item.hasLiveBucket = true
	}
}

// addRequest names a line's bucket. What is asked of it is filled in once the call is weighed.
func (b *Bill) addRequest(line *Line) {
	limit := line.Limit
	isReport := b.IsReport(line.Item)
	start := len(b.keys)
	b.appendKey(line)
	r := backend.Request{
		Key:        b.keysFrom(start),
		Shape:      &limit.shape,
		Always:     limit.Always || b.Settles || isReport,
		Advisory:   !line.Enforced() || isReport,
		OnError:    limit.OnStoreError,
		Overdraws:  limit.Overdraws && limit.isCounter(),
		Deferred:   limit.deferred,
		Registered: b.isRegistered(line),
	}
	if limit.inherits {
		// Without its suffix, the key is the bare one that this limit had.
		r.Parent = len(r.Key) - len(displacedSuffix)
	}
	if line.asWritten && !limit.isGuard() {
		startFull(&r)
	}
	b.Requests = append(b.Requests, r)
}
