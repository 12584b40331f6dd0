package descriptors

import (
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/receipt"
)

// A Bill is a call translated: first Match it, then fill in its consumers, then
// Price it. A Bill can be used again for the next call, and then allocates nothing.
type Bill struct {
	Items []Item // one for each descriptor
	// Lines and Requests correspond: one for each limit that applies.
	Lines    []Line
	Requests []backend.Request
	// Weighings has one entry for each meter of the lines.
	Weighings []Weighing
	// Settles is set if the call brings a receipt. It has been served, so all that
	// it charges lands, whatever that overdraws.
	Settles bool
	// KeepSkipped, if set before Price, lists the limits of a meter that skips the
	// call, at no weight. It is for looking at a caller's buckets.
	KeepSkipped bool

	index       *Index
	call        *Call
	domain      *domain
	skipped     []skip
	settlements []settlement
	corrections int
	found       []finding
	keys        []byte
	scratch     []byte
	hashed      []hashedText
	order       []int
}

// An Item is what became of one descriptor.
type Item struct {
	Rule      *Rule // nil if none matches
	Unlimited bool
	// Consumer has an ID after Match if the rule has a plan for it.
	Consumer Consumer
	// Its lines are Lines[First:End].
	First, End int

	reached *Rule // the deepest rule on the way
	depth   int
}

// A Line is one limit applied to one descriptor.
type Line struct {
	Item    int
	Limit   *Limit
	Holder  Holder
	Hits    uint64
	Cost    config.Amount
	Weight  config.Amount
	Shadow  bool
	Refusal Refusal
	// Mirror is set if the line is a further bucket for the limit of the line before.
	Mirror bool
	// Correction is set if the line settles an earlier charge.
	Correction *receipt.Correction

	charge *receipt.Charge // the one it settles, unless that must be guessed
}

// Enforced reports whether exceeding the line's limit is a denial.
func (l *Line) Enforced() bool { return !l.Shadow && denies(l.Limit.Limit) }

// A Refusal is a reason to deny a line whatever its bucket holds.
type Refusal string

// The refusals, named after the rule keys that cause them.
const (
	ZeroLimit Refusal = "requests_per_unit"
	TooHeavy  Refusal = "max_weight"
	Growing   Refusal = "max_growth"
	Banned    Refusal = "ban"
)

// Match starts a bill by finding the rule of each descriptor. The call must not
// change while the bill is in use.
func (b *Bill) Match(ix *Index, call *Call) error {
	*b = Bill{
		Items: b.Items[:0], Lines: b.Lines[:0], Requests: b.Requests[:0], Weighings: b.Weighings[:0],
		index: ix, call: call, domain: ix.domains[call.Domain],
		skipped: b.skipped[:0], settlements: b.settlements[:0], found: b.found[:0], keys: b.keys[:0], scratch: b.scratch,
		hashed: b.hashed[:0], order: b.order,
	}
	if err := call.validate(); err != nil {
		return err
	}
	for i := range call.Descriptors {
		d := &call.Descriptors[i]
		if !isReceipt(d) {
			b.Items = append(b.Items, b.match(d))
			continue
		}
		if err := b.readSettlement(i); err != nil {
			return err
		}
		b.Items = append(b.Items, Item{})
	}
	return nil
}

// DomainName returns the rules' own copy of the call's domain, or "" if they lack it.
func (b *Bill) DomainName() string {
	if b.domain == nil {
		return ""
	}
	return b.domain.Name
}

func (b *Bill) match(d *Descriptor) (item Item) {
	if b.domain == nil {
		return item
	}
	for level := b.domain.root; level != nil && item.depth < len(d.Entries); {
		entry := d.Entries[item.depth]
		b.scratch = append(append(append(b.scratch[:0], entry.Key...), b.index.joiner), entry.Value...)
		rule := level.find(entry, b.scratch)
		if rule == nil {
			break
		}
		item.reached, item.depth, level = rule, item.depth+1, rule.children
	}
	if item.depth == len(d.Entries) {
		item.Rule = item.reached
	}
	if item.Rule != nil && item.Rule.Plan != nil {
		item.Consumer.ID, _ = b.find(d, item.Rule.Plan.By)
	}
	return item
}

// A finding is the answer to looking for an entry anywhere in the call. They are
// kept so that a large call is searched once for each key, not for each limit.
type finding struct {
	key, value string
	ok         bool
}

// find looks for an entry in d, and then anywhere in the call.
func (b *Bill) find(d *Descriptor, key string) (value string, ok bool) {
	if value, ok := d.find(key); ok {
		return value, true
	}
	return b.findInCall(key)
}

func (b *Bill) findInCall(key string) (value string, ok bool) {
	if i := slices.IndexFunc(b.found, func(f finding) bool { return f.key == key }); i >= 0 {
		return b.found[i].value, b.found[i].ok
	}
	for i := 0; i < len(b.call.Descriptors) && !ok; i++ {
		value, ok = b.call.Descriptors[i].find(key)
	}
	b.found = append(b.found, finding{key, value, ok})
	return value, ok
}

// Price finishes the bill. learned may be nil.
func (b *Bill) Price(learned Learned) {
	if b.domain != nil {
		b.listLimits()
		b.dropInapplicable(learned)
		b.dropReplaced()
	}
	if b.Settles {
		b.listCorrections()
	}
	b.makeRequests()
	b.separateTwins()
	b.weigh(learned)
	for i := range b.Lines {
		if line := &b.Lines[i]; line.Correction != nil {
			b.correct(line, &b.Requests[i])
		} else {
			b.charge(i)
		}
	}
	b.groupQuotas()
}

// charge says what a line asks of its bucket.
func (b *Bill) charge(i int) {
	line, r := &b.Lines[i], &b.Requests[i]
	limit, counts := line.Limit, line.Limit.shape.Algorithm == backend.Counter
	switch {
	case b.call.Descriptors[line.Item].Refund:
		r.Op, r.Cost = backend.Refund, limit.refundTokens(line.Hits, line.Cost, line.Weight)
		if limit.Amount == 0 && !counts {
			r.Op, r.Cost, r.Advisory = backend.Peek, 0, true
		}
	case limit.Amount == 0 && !counts:
		b.Refuse(i, ZeroLimit)
	case line.Refusal != "":
		b.Refuse(i, line.Refusal)
	case limit.Algorithm == backend.Concurrent:
		if r.Op, r.Cost = backend.Take, 1; line.Hits == 0 {
			r.Op = backend.Probe
		}
	case limit.isGuard() && line.Hits == 0:
		r.Op = backend.Probe
	case line.Hits > 0 || b.index.options.ProbeAtLimit:
		r.Op, r.Cost = backend.Take, limit.tokens(line.Hits, line.Cost, line.Weight)
	default:
		// One unit, or one hit if that is less: a dollar is a poor test of a
		// budget spent by the cent.
		unit, _ := limit.exactTokens(1, min(config.One, max(limit.Burst, 1)), config.One)
		if hit, _ := limit.exactTokens(1, line.Cost, line.Weight); hit > 0 {
			unit = min(unit, hit)
		}
		r.Op, r.Cost = backend.Probe, max(unit, 1)
	}
}

// Refuse makes a line deny without touching its bucket.
func (b *Bill) Refuse(line int, reason Refusal) {
	b.Lines[line].Refusal = reason
	b.Requests[line].Op, b.Requests[line].Cost = backend.Peek, backend.MaxTokens
}

// groupQuotas makes quota descriptors alternatives to one another.
func (b *Bill) groupQuotas() {
	// Under the global mode a descriptor without limits is an alternative that
	// is never spent.
	all := b.index.options.QuotaMode
	endless := all && slices.ContainsFunc(b.Items, func(item Item) bool { return item.End == 0 && !item.Unlimited })
	for i := range b.Lines {
		if item := b.Lines[i].Item; b.IsQuota(item) && b.Lines[i].Correction == nil {
			b.Requests[i].Quota = uint16(item + 1)
			b.Requests[i].Advisory = b.Requests[i].Advisory || endless
		}
	}
}

// IsQuota reports whether a descriptor is in quota mode.
func (b *Bill) IsQuota(item int) bool {
	rule := b.Items[item].Rule
	return b.index.options.QuotaMode || rule != nil && rule.Quota && b.call.Descriptors[item].Override == nil
}
