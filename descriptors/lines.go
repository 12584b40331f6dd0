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
	missing string // the entry it is counted per
}

type skipReason uint8

const (
	lacksEntry skipReason = iota
	meterSkips
	replaced
	overrideIgnored
)

// listLimits adds a line for each limit of each descriptor.
func (b *Bill) listLimits() {
	for i := range b.Items {
		item, d := &b.Items[i], &b.call.Descriptors[i]
		line := Line{Item: i, Hits: b.call.HitsOf(d), Cost: config.One, Weight: config.One}
		add := func(limit *Limit, holder Holder) {
			shadow := item.Rule != nil && item.Rule.Shadow && !limit.overridden
			line.Holder, line.Shadow = holder, shadow || limit.OnExceeded.Shadow
			b.addLine(line, limit, d)
		}
		if item.Rule != nil {
			line.Cost = item.Rule.Cost
		}
		switch {
		case d.Override != nil && !isReceipt(d):
			add(b.index.override(item.Rule, d.Override), Nobody)
			for j := 0; item.Rule != nil && j < len(item.Rule.limits); j++ {
				if limit := item.Rule.limits[j]; limit.Algorithm == backend.Concurrent {
					add(limit, Nobody)
				}
			}
		case item.Rule != nil:
			for _, limit := range item.Rule.limits {
				add(limit, Nobody)
			}
		}
		if item.Rule != nil && item.Rule.Plan != nil {
			b.listPlanLimits(i, add)
		}
	}
}

// seeksAdmission reports whether places and guards bear on a descriptor.
func (b *Bill) seeksAdmission(d *Descriptor) bool { return !b.Settles && !d.Refund }

// addLine adds a limit's line, and its guard's. A call takes one place whatever its hits and cost.
func (b *Bill) addLine(line Line, limit *Limit, d *Descriptor) {
	if line.Limit, line.Mirror = limit, limit.mirror; limit.Algorithm == backend.Concurrent {
		line.Hits, line.Cost = min(line.Hits, 1), config.One
	}
	if b.Lines = append(b.Lines, line); limit.guard != nil && b.seeksAdmission(d) {
		line.Limit, line.Mirror = limit.guard, true
		b.Lines = append(b.Lines, line)
	}
}

// keepLines drops the lines that keep turns down.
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

// skipLine notes why a line is dropped, and returns false for keepLines.
func (b *Bill) skipLine(line *Line, reason skipReason, missing string) bool {
	if !line.Mirror {
		b.skipped = append(b.skipped, skip{line.Item, line.Limit, reason, missing})
	}
	return false
}

// dropInapplicable drops the limits that this call gives nothing to count.
func (b *Bill) dropInapplicable(learned Learned) {
	b.keepLines(func(line *Line) bool {
		for _, key := range line.Limit.Per {
			if _, ok := b.find(&b.call.Descriptors[line.Item], key); !ok {
				return b.skipLine(line, lacksEntry, key)
			}
		}
		if m := line.Limit.Meter; m != nil && !b.KeepSkipped && b.domain.meters[m].maySkip &&
			b.shortSettlementOf(m) == nil && b.weighing(m, learned).skipped {
			return b.skipLine(line, meterSkips, "")
		}
		return true
	})
}

// dropReplaced drops the limits that others of this call replace.
func (b *Bill) dropReplaced() {
	names := b.namesReplacedBy(func(*Limit) bool { return true })
	if names == nil {
		return
	}
	// Limits that replace one another would leave none, as they do in
	// envoyproxy/ratelimit. So a chain counts only from a limit that stays.
	if named := names; !b.index.options.RatelimitSyntax {
		for names = nil; ; {
			more := b.namesReplacedBy(func(l *Limit) bool { return !named[l.PublicName()] || names[l.PublicName()] })
			if len(more) == len(names) {
				break
			}
			names = more
		}
	}
	b.keepLines(func(line *Line) bool {
		return line.Limit.Unlimited || !names[line.Limit.PublicName()] || b.skipLine(line, replaced, "")
	})
}

func (b *Bill) namesReplacedBy(counts func(*Limit) bool) (names map[string]bool) {
	for i := range b.Lines {
		if limit := b.Lines[i].Limit; len(limit.Replaces) > 0 && !limit.OnExceeded.Shadow && counts(limit) {
			for _, name := range limit.Replaces {
				put(&names, name, true)
			}
		}
	}
	return names
}

// makeRequests names the bucket of each line.
func (b *Bill) makeRequests() {
	b.Requests = slices.Grow(b.Requests, len(b.Lines))
	b.keepLines(func(line *Line) bool {
		limit, item, start := line.Limit, &b.Items[line.Item], len(b.keys)
		// It has stayed until now to replace the limits that it did when they were charged.
		if limit.Algorithm == backend.Concurrent && line.Correction == nil && !b.seeksAdmission(&b.call.Descriptors[line.Item]) {
			return false
		}
		if item.Unlimited = limit.Unlimited && item.End == 0; limit.Unlimited {
			return false
		}
		if item.End == 0 {
			item.First = len(b.Requests)
		}
		item.End = len(b.Requests) + 1
		b.appendKey(line)
		r := backend.Request{
			Key: b.keys[start:len(b.keys):len(b.keys)], Shape: &limit.shape,
			Always: limit.Always || b.Settles, Advisory: !line.Enforced(), OnError: limit.OnStoreError,
			Overdraws: limit.Overdraws && limit.shape.Algorithm == backend.Counter, Deferred: limit.deferred,
		}
		if limit.inherits {
			r.Parent = len(r.Key) - len(displacedSuffix)
		}
		b.Requests = append(b.Requests, r)
		return true
	})
}
