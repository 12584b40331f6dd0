package descriptors

import (
	"math/bits"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/receipt/fine"
)

// This file is the metering step. It says what a call adds to its consumers' usage history if
// it is served, and it asks no limit: people invoice from that history, so it must not depend
// on which limits the call happened to meet.

// A Use is what one call adds to one figure of one consumer's history, if it is served. That is
// Hits x Cost x Weight. Where several descriptors name the consumer, one of them speaks for all.
type Use struct {
	Item int // the descriptor that speaks
	// Meter is nil for the call itself, which is counted in requests.
	Meter *config.Meter
	Hits  uint64
	Cost  config.Amount
	// Weight and WeightRest are as in a Line.
	Weight     config.Amount
	WeightRest int64
	// Refund is set if the descriptor gives its hits back.
	Refund bool
	// Served is set if the descriptor tells of a request that has been served already, so that
	// it counts whatever the answer is.
	Served bool
	// Awaited is set if the weight is an estimate, which a settlement is to correct.
	Awaited bool

	// charge is the descriptor that speaks if the call is denied. It has no hits if none is Served.
	charge speaker
}

// A speaker is the part of a Use that differs between the descriptors of one consumer.
type speaker struct {
	item int
	hits uint64
	cost config.Amount
}

// IfDenied returns the use as it counts in a denied call. A charge after the response is billed
// whatever the answer, even if a heavier descriptor would have spoken for a served call.
func (use *Use) IfDenied() Use {
	denied := *use
	if use.charge.hits > 0 {
		denied.Item = use.charge.item
		denied.Hits = use.charge.hits
		denied.Cost = use.charge.cost
		denied.Served = true
		denied.Awaited = false
	}
	return denied
}

// A useKind tells apart the descriptors of one consumer that do not say the same thing twice.
type useKind struct {
	meter    *config.Meter
	reported *config.Meter // the rule's Reports
	refund   bool
}

// KeepsHistory reports whether the descriptor counts in the usage history of its consumer.
func (item *Item) KeepsHistory() bool { return item.keepsHistory }

// listUses fills in Uses, one consumer after another. Their weights come later.
func (b *Bill) listUses(learned Learned) {
	for first := range b.Items {
		if !b.Items[first].keepsHistory || b.Items[first].isListed {
			continue
		}
		start := len(b.Uses)
		for i := first; i < len(b.Items); i++ {
			item := &b.Items[i]
			if item.keepsHistory && item.Consumer.ID == b.Items[first].Consumer.ID {
				item.isListed = true
				b.addUsesOf(i, start, learned)
			}
		}
	}
}

// addUsesOf adds the uses of one descriptor to those of its consumer, which begin at start.
func (b *Bill) addUsesOf(i, start int, learned Learned) {
	item := &b.Items[i]
	d := &b.call.Descriptors[i]
	if item.repeatsSettledCall {
		return
	}
	use := Use{
		Item:   i,
		Hits:   b.call.HitsOf(d),
		Cost:   item.Rule.Cost,
		Weight: config.One,
		Refund: d.Refund,
		Served: b.Settles || d.Refund || b.chargesAfterResponse(i),
	}
	if use.Served {
		use.charge = speaker{item: i, hits: use.Hits, cost: use.Cost}
	}
	// A report is of a call that another descriptor has counted.
	if item.Rule.Reports == nil {
		b.addUse(use, start)
	}
	for _, m := range b.domain.metersCountedBy(item.Rule) {
		if b.counts(item.Rule, m, learned) {
			use.Meter = m
			b.addUse(use, start)
		}
	}
}

// counts reports whether a descriptor of a rule adds to a meter in this call.
func (b *Bill) counts(rule *Rule, m *config.Meter, learned Learned) bool {
	if rule.Reports != nil {
		_, ok := b.weightOfReport(rule.Reports, m)
		return ok
	}
	return !b.domain.meters[m].maySkip || !b.weighing(m, learned).skipped
}

// chargesAfterResponse reports whether a descriptor charges for a request that is over. Nothing in
// a call says so, unless its rule has reports. But such a charge brings its own hits, and its limit
// needs charge: always.
func (b *Bill) chargesAfterResponse(item int) bool {
	if b.IsReport(item) {
		return true
	}
	d := &b.call.Descriptors[item]
	if !d.HasHits || d.Hits == 0 {
		return false
	}
	lines := b.Lines[b.Items[item].First:b.Items[item].End]
	return slices.ContainsFunc(lines, func(line Line) bool { return line.Limit.Always && !line.trial })
}

// addUse keeps one use of each kind among those from start on.
func (b *Bill) addUse(use Use, start int) {
	for i := start; i < len(b.Uses); i++ {
		other := &b.Uses[i]
		if b.kindOf(other) != b.kindOf(&use) {
			continue
		}
		charge := other.charge
		otherIfDenied := other.IfDenied()
		if use.Served && (charge.hits == 0 || b.speaksBefore(&use, &otherIfDenied)) {
			charge = use.charge
		}
		if b.speaksBefore(&use, other) {
			*other = use
		}
		other.charge = charge
		return
	}
	b.Uses = append(b.Uses, use)
}

func (b *Bill) kindOf(use *Use) useKind {
	return useKind{meter: use.Meter, reported: b.Items[use.Item].Rule.Reports, refund: use.Refund}
}

// speaksBefore chooses between two descriptors that name one consumer: one that has hits, then
// one that is not in shadow mode, since a trial must change no bill, and then the heavier.
func (b *Bill) speaksBefore(use, other *Use) bool {
	if (use.Hits == 0) != (other.Hits == 0) {
		return other.Hits == 0
	}
	otherIsTrial := b.Items[other.Item].Rule.Shadow
	if b.Items[use.Item].Rule.Shadow != otherIsTrial {
		return otherIsTrial
	}
	// A probe's cost matters too, since its settlement is billed at it.
	high, low := bits.Mul64(max(use.Hits, 1), uint64(use.Cost))
	otherHigh, otherLow := bits.Mul64(max(other.Hits, 1), uint64(other.Cost))
	if high != otherHigh {
		return high > otherHigh
	}
	if low != otherLow {
		return low > otherLow
	}
	return use.Served && !other.Served
}

// weighUses gives each use the weight that the call's lines on its meter have.
func (b *Bill) weighUses(learned Learned) {
	for i := range b.Uses {
		use := &b.Uses[i]
		if use.Meter == nil {
			continue
		}
		var weight fine.Weight
		if reported := b.Items[use.Item].Rule.Reports; reported != nil {
			weight, _ = b.weightOfReport(reported, use.Meter)
		} else {
			w := b.weighingFor(use.Meter, use.Hits, use.Refund, learned)
			weight = w.exact
			use.Awaited = w.awaited && use.Hits > 0 && !use.Served
		}
		use.Weight, use.WeightRest = weight.Split()
	}
}

// metersCountedBy returns the meters that the history of a rule's consumers counts.
func (d *domain) metersCountedBy(rule *Rule) []*config.Meter {
	if own, ok := d.ownCounted[rule.Node]; ok {
		return own
	}
	return d.counted
}

// noteCountedMeters lists the meters that the domain's plans are on.
func (d *domain) noteCountedMeters() {
	for _, plan := range d.Plans {
		d.counted = withMetersOf(d.counted, plan)
	}
	// A map has no order, and the same rules should give the same receipts.
	slices.SortFunc(d.counted, func(a, b *config.Meter) int { return strings.Compare(a.Name, b.Name) })
}

// noteOwnCountedMeters gives a node a list of its own if it counts further meters. Few do, and a
// list in every rule would make large rule sets larger.
func (d *domain) noteOwnCountedMeters(node *config.Node) {
	if node.Plan == nil || node.Plan.HistoryDays == 0 {
		return
	}
	own := withMetersOf(slices.Clip(d.counted), node.Limits)
	own = withMeter(own, node.Reports)
	if len(own) > len(d.counted) {
		put(&d.ownCounted, node, own)
	}
}

func withMetersOf(meters []*config.Meter, limits []*config.Limit) []*config.Meter {
	for _, limit := range limits {
		meters = withMeter(meters, limit.Meter)
	}
	return meters
}

// withMeter adds a meter, which may be nil, and those that it is made of.
func withMeter(meters []*config.Meter, m *config.Meter) []*config.Meter {
	if m == nil || slices.Contains(meters, m) {
		return meters
	}
	meters = append(meters, m)
	for _, price := range m.Prices {
		for _, part := range price.Of {
			meters = withMeter(meters, part.Meter)
		}
	}
	return meters
}
