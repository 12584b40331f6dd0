package descriptors

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/rulediff"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// An Explanation says, for people, what became of one descriptor.
type Explanation struct {
	Descriptor string `json:"descriptor"`
	Rule       string `json:"rule,omitempty"`
	Consumer   string `json:"consumer,omitempty"`
	Plan       string `json:"plan,omitempty"`
	Group      string `json:"group,omitempty"`
	// Notes say why no rule or limit applies.
	Notes []string `json:"notes,omitempty"`
	// Limits is left to whoever adds their buckets' levels to encode.
	Limits []Sum `json:"-"`
}

// A Sum is how one limit prices a descriptor.
type Sum struct {
	Name         string        `json:"name"`
	Holder       Holder        `json:"holder,omitempty"`
	Amount       config.Amount `json:"limit"`
	Period       string        `json:"period"`
	Burst        config.Amount `json:"burst"`
	Algorithm    string        `json:"algorithm"`
	Meter        string        `json:"meter,omitempty"`
	Action       string        `json:"action"`
	Terms        string        `json:"terms,omitempty"` // its lease, guard and ban, in words
	Hits         uint64        `json:"hits"`
	Cost         config.Amount `json:"cost"`
	Weight       config.Amount `json:"weight"`
	WeightReason string        `json:"weight_reason"`
	Operation    string        `json:"operation"`
	Refusal      Refusal       `json:"refusal,omitempty"`
	Tokens       int64         `json:"tokens"`
	Capacity     int64         `json:"capacity"`
	Bucket       string        `json:"bucket"`
	// ExactWeight is the weight as a decimal, if Weight has too few places for it.
	ExactWeight string `json:"exact_weight,omitempty"`
	// Units is what the operation is for, in the limit's own unit, as Tokens is in the bucket's.
	Units config.Amount `json:"-"`
}

// Explain describes a priced bill. Its sums are in the order of Lines, less mirrors.
func (b *Bill) Explain() []Explanation {
	explanations := make([]Explanation, len(b.Items))
	for i := range b.Items {
		explanations[i] = b.explain(i)
	}
	return explanations
}

func (b *Bill) explain(i int) Explanation {
	item := &b.Items[i]
	e := Explanation{
		Descriptor: describe(b.call.Descriptors[i].Entries...),
		Rule:       b.RuleName(i),
		Notes:      b.notes(i),
	}
	if item.appliesPlans() {
		e.Consumer = printable(item.Consumer.ID)
		e.Plan = b.PlanOf(item)
		e.Group = item.Consumer.Group
	}
	for line := item.First; line < item.End; line++ {
		if b.Lines[line].isPrimary() {
			e.Limits = append(e.Limits, b.sum(&b.Lines[line], &b.Requests[line]))
		}
	}
	return e
}

// Outcome returns what exceeding the line's limit leads to: an action, or "shadow".
func (l *Line) Outcome() string {
	if l.Shadow {
		return "shadow"
	}
	return l.Limit.OnExceeded.Action.String()
}

var operationNames = [...]string{
	backend.Take:   "charge",
	backend.Probe:  "probe",
	backend.Refund: "refund",
	backend.Peek:   "none",
	backend.Reset:  "reset",
}

func (b *Bill) sum(line *Line, r *backend.Request) Sum {
	limit := line.Limit
	s := Sum{
		Name:      limit.Label,
		Holder:    line.Holder,
		Amount:    limit.Amount,
		Period:    limit.PeriodName(),
		Burst:     limit.Burst,
		Algorithm: config.AlgorithmName(limit.Algorithm),
		Action:    line.Outcome(),
		Terms:     strings.Join(rulediff.Clauses(limit.Limit), "; "),
		Hits:      line.Hits,
		Cost:      line.Cost,
		Weight:    line.Weight,
		Operation: operationNames[r.Op],
		Refusal:   line.Refusal,
		Tokens:    r.Cost,
		Capacity:  r.Shape.Capacity,
		Bucket:    usertext.Printable(string(r.Key)),
	}
	if line.WeightRest != 0 {
		s.ExactWeight = line.weight().String()
	}
	switch {
	case line.Refusal != "":
		// The request's cost is only the means of denying it, and no price.
		s.Tokens = 0
	case line.Correction != nil, line.Hits == 0, limit.countsPlaces():
		// A difference, a probe and a place are not hits x cost x weight.
		s.Units = limit.Units(r.Cost)
	default:
		s.Units = line.units()
	}
	switch {
	case limit.countsPlaces():
		s.WeightReason = "a call holds one place"
	case line.Correction != nil:
		s.Meter = line.Correction.Meter
		s.WeightReason = "the true weight, less what the receipt says was charged"
	case b.Items[line.Item].reported() != nil:
		s.Meter = limit.Meter.Name
		s.WeightReason = "each hit is one of " + b.Items[line.Item].reported().Name + ", as reported"
	case limit.Meter != nil:
		// Price has weighed the call on this meter, so nothing learned is needed to find that again.
		s.Meter = limit.Meter.Name
		s.WeightReason = b.weighing(limit.Meter, nil).reason()
	default:
		s.WeightReason = "the limit counts requests"
	}
	return s
}

// units returns hits x cost x weight, which tokens cannot give back once they are rounded or capped.
func (l *Line) units() config.Amount { return l.weight().Times(l.Hits, l.Cost).Nearest() }

// reason says where the weight came from.
func (w *Weighing) reason() string {
	if w.isCapped {
		return w.origin() + ", capped at what a full bucket holds"
	}
	return w.origin()
}

func (w *Weighing) origin() string {
	switch {
	case w.price != nil:
		return describePrice(w.price)
	case w.Meter.Prices != nil:
		return "the meter's default, since no price matches"
	case w.learned:
		return "learned from recent settlements"
	case w.matched == nil:
		return "the meter's default"
	case w.Failure != nil && w.Meter.Skip:
		// The rules say that this meter's default is skip, which is not what the call was given.
		return fmt.Sprintf("the usual weight, since %s failed: %s", w.matched.Formula.Source, printable(w.Failure.Error()))
	case w.Failure != nil:
		return fmt.Sprintf("the meter's default, since %s failed: %s", w.matched.Formula.Source, printable(w.Failure.Error()))
	}
	var reasons []string
	for _, condition := range w.matched.Match {
		reasons = append(reasons, "matches "+condition.Key+"="+condition.Pattern)
	}
	if w.matched.Formula != nil {
		reasons = append(reasons, "from "+w.matched.Formula.Source)
	}
	if reasons == nil {
		return "a weight that matches every call"
	}
	return strings.Join(reasons, ", ")
}

func describePrice(price *config.Price) string {
	var parts []string
	for _, part := range price.Of {
		parts = append(parts, fmt.Sprintf("%s at %v", part.Meter.Name, part.Amount))
	}
	return fmt.Sprintf("the price of %s, per %d", strings.Join(parts, " and "), price.Per)
}

// notes says what did not apply to a descriptor, and why.
func (b *Bill) notes(i int) (notes []string) {
	item := &b.Items[i]
	d := &b.call.Descriptors[i]
	for _, s := range b.skipped {
		if s.item == i {
			notes = append(notes, s.String())
		}
	}
	if item.appliesPlans() {
		if note := b.whyNotOwnPlan(item, d); note != "" {
			notes = append(notes, note)
		}
	}
	// The general reasons are for when there is no particular one.
	if !item.hasLines() && notes == nil {
		notes = append(notes, b.whyNoLimit(item, d))
	}
	if note := b.PlanNote(item); note != "" {
		notes = append(notes, note)
	}
	return notes
}

// whyNotOwnPlan says why an item whose rule applies plans is not on its consumer's, or returns "".
func (b *Bill) whyNotOwnPlan(item *Item, d *Descriptor) string {
	by := item.Rule.Plan.By
	if _, named := b.find(d, by); !named {
		return "the plan is skipped: the call has no entry " + by
	}
	own := item.Consumer.Plan
	if own != "" && b.TakesPlanFromCall(item) {
		return fmt.Sprintf("the consumer's plan %q is not in the rules", own)
	}
	if own != "" && own != b.PlanOf(item) {
		return fmt.Sprintf("the consumer's plan %q is not in the rules, so the default applies", own)
	}
	return ""
}

func (s skip) String() string {
	switch s.reason {
	case lacksEntry:
		return fmt.Sprintf("%s is skipped: it counts per %s, and the call has no such entry", s.limit.Label, s.missing)
	case overrideIgnored:
		return fmt.Sprintf("the override of %s does nothing, since the plan makes it unlimited", s.limit.Name)
	case notReported:
		return fmt.Sprintf("%s is skipped: the rule reports %s, which this limit does not count", s.limit.Label, s.missing)
	case meterSkips:
		return fmt.Sprintf("%s is skipped: this call's weight on the meter %s is skip", s.limit.Label, s.limit.Meter.Name)
	}
	return s.limit.Label + " is replaced by another limit of this call"
}

// whyNoLimit says why a descriptor has no lines.
func (b *Bill) whyNoLimit(item *Item, d *Descriptor) string {
	switch {
	case b.domain == nil:
		domains := slices.Collect(maps.Keys(b.index.domains))
		return fmt.Sprintf("the rules have no domain %q; they have %s", printable(b.call.Domain), listSome(domains))
	case isReceipt(d):
		return "this is a receipt, with no charges of its own to correct"
	case item.Unlimited:
		return "the rule is unlimited"
	case item.Rule == nil:
		return b.whyNoRule(item, d)
	case b.Settles && (item.Rule.Limits != nil || item.Rule.Plan != nil):
		return "beside a receipt, this descriptor only repeats the settled call's"
	case len(item.Rule.Children) > 0:
		return "the rule has no limit of its own; those below it need a further entry: " + selectors(item.Rule.Children)
	}
	return "the rule has no limit"
}

// whyNoRule says where matching stopped, and what would have let it go on.
func (b *Bill) whyNoRule(item *Item, d *Descriptor) string {
	if len(d.Entries) == 0 {
		return "the descriptor has no entries"
	}
	// A descriptor of one entry may be sent only for another's limit or plan to read.
	reader := b.readerOf(d)
	if reader != "" && item.reached == nil && len(d.Entries) == 1 {
		return "it has no rule of its own, and " + reader
	}
	entry := describe(d.Entries[item.depth])
	switch {
	case item.reached == nil:
		return fmt.Sprintf("no rule matches %s; the domain has %s", entry, selectors(b.domain.Nodes))
	case len(item.reached.Children) == 0:
		return fmt.Sprintf("the rules end at %s, and a descriptor matches only a rule of its own depth; %s is one entry too many",
			item.reached.Name, entry)
	}
	return fmt.Sprintf("no rule below %s matches %s; it has %s", item.reached.Name, entry, selectors(item.reached.Children))
}

// readerOf says which limit or plan of the call reads a descriptor's entry, if any does.
func (b *Bill) readerOf(d *Descriptor) string {
	key := d.Entries[0].Key
	for _, line := range b.Lines {
		if slices.Contains(line.Limit.Per, key) {
			return fmt.Sprintf("the limit %s counts per %s", line.Limit.Label, key)
		}
	}
	for _, item := range b.Items {
		if item.appliesPlans() && item.Rule.Plan.By == key {
			return "a plan goes by " + key
		}
		if item.appliesPlans() && item.Rule.Plan.From == key && key != "" {
			return "a plan is named by " + key
		}
	}
	return ""
}

// selectors lists the first few of some nodes.
func selectors(nodes []*config.Node) string {
	// One more than is listed lets listSome see that there are more.
	names := make([]string, 0, maxListed+1)
	for _, node := range nodes[:min(len(nodes), maxListed+1)] {
		names = append(names, node.Selector())
	}
	return listSome(names)
}

// maxListed bounds the names in one note.
const maxListed = 8

// listSome sorts names, and words as many as a note can hold.
func listSome(names []string) string {
	slices.Sort(names)
	switch {
	case len(names) == 0:
		return "none"
	case len(names) > maxListed:
		return strings.Join(names[:maxListed], ", ") + " and more"
	}
	return strings.Join(names, ", ")
}

// describe writes entries as key=value,key=value.
func describe(entries ...Entry) string {
	parts := make([]string, len(entries))
	for i, entry := range entries {
		parts[i] = printable(entry.Key) + "=" + printable(entry.Value)
	}
	return strings.Join(parts, ",")
}
