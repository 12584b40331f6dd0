package descriptors

import (
	"slices"

	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/receipt"
)

// maxScratch is the longest text that a Bill keeps room for a copy of.
const maxScratch = 2 << 10

// A Bill is a call translated: first Match it, then fill in its consumers, then Price it.
//
// The zero Bill is ready for Match. A Bill can be used again for the next call, and keeps its
// memory so that an ordinary call then allocates nothing. In return, all that it holds, the
// keys of its requests included, is valid only until the next Match. It is not safe for
// concurrent use.
type Bill struct {
	Items []Item // one for each descriptor
	// Lines and Requests correspond: one for each limit that applies.
	Lines    []Line
	Requests []backend.Request
	// Weighings has one entry for each meter that the call has been weighed on.
	Weighings []Weighing
	// Uses are what the call adds to usage history if it is served, one consumer after another.
	Uses []Use
	// Outcomes has one entry for each meter of each receipt that the call settles.
	Outcomes []Outcome
	// Settles is set if the call brings a receipt. It has been served, so all that
	// it charges lands, whatever that overdraws.
	Settles bool
	// KeepSkipped, if set before Price, lists the limits of a meter that skips the
	// call, at no weight. It is for looking at a caller's buckets.
	KeepSkipped bool

	index        *Index
	call         *Call
	domain       *domain            // nil if the rules lack the call's
	skipped      []skip             // the limits that did not apply, for Explain
	receipts     []*returnedReceipt // the whole receipts that the call brings
	settlements  []settlement       // what they settle, less what repeats
	corrections  int                // how many charges those receipts hold
	lookups      []lookup           // the keys that the whole call has been searched for
	keys         []byte             // every bucket key and kind of the call, end to end
	joined       []byte             // the key and value of the entry being matched
	hashed       []hashedText       // the huge values that have been hashed
	order        []int              // indexes of lines, for separateTwins to sort
	spareLines   []Line             // room for addFurtherLines
	quotaMembers []quotaMember      // room for findQuotaGroups
	terms        []receipt.Terms    // room for Terms
	parts        []receipt.Part     // room for the parts of those

	forConsumer bool // MatchConsumer started the bill
	// These spare most calls a pass over their lines.
	hasTrials           bool
	mayNeedFurtherLines bool
}

// An Item is what became of one descriptor.
type Item struct {
	Rule *Rule // nil if none matches
	// Unlimited is set by Price if limits apply to the descriptor, and all of them are unlimited.
	Unlimited bool
	// Consumer has an ID after Match if the rule has a plan for it.
	Consumer Consumer
	// Its lines are Lines[First:End]. Both are 0 if it has none.
	First, End int

	reached *Rule // the deepest rule on the way, even if the descriptor goes on past it
	depth   int   // how many entries led to that rule
	// These say whether a limit that is no trial applies, with a bucket and without.
	hasLiveBucket, hasLiveUnlimited bool
	// quotaGroup is 1 more than the index of its group's first member, and nextInGroup is the
	// index of the next. Each is 0 if there is none.
	quotaGroup, nextInGroup uint16
	// keepsHistory is set if the rule has history, and the call names a consumer for it.
	keepsHistory bool
	// isListed is set once its uses are among the bill's.
	isListed bool
	// repeatsSettledCall is set if it stands beside a receipt only to name that call's buckets.
	repeatsSettledCall bool
}

func (item *Item) hasLines() bool { return item.End > 0 }

func (item *Item) appliesPlans() bool { return item.Rule != nil && item.Rule.Plan != nil }

// A Line is one limit applied to one descriptor. It asks for Hits x Cost x Weight of the
// limit's unit.
type Line struct {
	Item    int // an index into the bill's Items
	Limit   *Limit
	Holder  Holder
	Hits    uint64
	Cost    config.Amount // of one hit, by the rule
	Weight  config.Amount // of the call on the limit's meter, or 1 if there is no meter
	Shadow  bool          // exceeding the limit is reported, and not enforced
	Refusal Refusal       // empty unless the line denies whatever its bucket holds
	// WeightRest is what rounding to six places took from Weight, in units of 10^-18. It is
	// negative if Weight was rounded up. The line is priced at the sum of the two.
	WeightRest int64
	// Mirror is set if the line is a further bucket for the limit of the line before. That
	// bucket counts the same limit under a second key, is the limit's acceleration guard,
	// or is one that the line OnlyLooks at.
	Mirror bool
	// OnlyLooks is set on a mirror that charges nothing. Where calls in shadow and enforced ones
	// count apart under one limit, it reads the count that the line before it does not use.
	OnlyLooks bool
	// RaisedIn, if not zero, is the time until an override expires that holds the limit
	// below what follows.
	RaisedIn time.Duration
	// Correction is set if the line settles an earlier charge.
	Correction *receipt.Correction

	charge *receipt.Charge // the one it settles, unless that must be guessed
	// keepsEstimate is set on a correction that has no amount to correct by, and so only looks.
	keepsEstimate bool
	// trial is set if the line must change no answer, and countsApart if that takes another key.
	// trial.go says why.
	trial, countsApart bool
	// asWritten is set if its key has networks in their rule's order. networks.go says why.
	asWritten bool
}

// Enforced reports whether exceeding the line's limit is a denial.
func (l *Line) Enforced() bool { return !l.Shadow && denies(l.Limit.Limit) }

// pointAtLimit makes l the line of a limit. It is a mirror if the limit is the copy that counts
// the one before it under a second key.
func (l *Line) pointAtLimit(limit *Limit) {
	l.Limit = limit
	l.Mirror = limit.secondKey
}

// pointAtGuard makes l the line of its limit's acceleration guard, which is always a mirror.
func (l *Line) pointAtGuard() {
	l.Limit = l.Limit.guard
	l.Mirror = true
	// A guard has one bucket, which it shares with earlier releases.
	l.asWritten = true
}

// isPrimary reports whether the line is no kind of mirror. Each limit that people wrote has
// one such line, so these are the lines to show them.
func (l *Line) isPrimary() bool { return !l.Mirror }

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
//
// A descriptor or a domain without a rule is no error. Match fails only for a call that is
// malformed or past its bounds, with an error that wraps ErrInvalid.
func (b *Bill) Match(ix *Index, call *Call) error {
	b.reset(ix, call)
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
		// A receipt has no rule, but items and descriptors must keep the same indexes.
		b.Items = append(b.Items, Item{})
	}
	// A call may be held for long, and should not keep a second copy of a long value meanwhile.
	if cap(b.joined) > maxScratch {
		b.joined = nil
	}
	b.addMissingOutcomes()
	return b.checkCorrections()
}

// reset forgets the last call, and keeps its memory.
func (b *Bill) reset(ix *Index, call *Call) {
	*b = Bill{
		Items:        b.Items[:0],
		Lines:        b.Lines[:0],
		Requests:     b.Requests[:0],
		Weighings:    b.Weighings[:0],
		Uses:         b.Uses[:0],
		Outcomes:     b.Outcomes[:0],
		receipts:     b.receipts[:0],
		index:        ix,
		call:         call,
		domain:       ix.domains[call.Domain],
		skipped:      b.skipped[:0],
		settlements:  b.settlements[:0],
		lookups:      b.lookups[:0],
		keys:         b.keys[:0],
		joined:       b.joined,
		hashed:       b.hashed[:0],
		order:        b.order,
		spareLines:   b.spareLines,
		quotaMembers: b.quotaMembers[:0],
		terms:        b.terms,
		parts:        b.parts,
	}
	if b.domain != nil {
		b.index = b.domain.index
	}
}

// match follows a descriptor down the rules, one entry to a level.
func (b *Bill) match(d *Descriptor) (item Item) {
	if b.domain == nil {
		return item
	}
	level := b.domain.root
	for _, entry := range d.Entries {
		if level == nil {
			break
		}
		b.joined = appendJoined(b.joined[:0], entry, b.index.joiner)
		rule := level.find(entry, b.joined)
		if rule == nil {
			break
		}
		item.reached = rule
		item.depth++
		level = rule.children
	}
	// A rule that accounts for only the first entries is no match. Explain still names it.
	if item.depth == len(d.Entries) {
		item.Rule = item.reached
	}
	if item.appliesPlans() {
		var named bool
		item.Consumer.ID, named = b.find(d, item.Rule.Plan.By)
		item.keepsHistory = named && item.Rule.Plan.HistoryDays > 0
	}
	return item
}

// Price finishes the bill, by filling in its lines, requests, weighings and uses. Call it once
// after each Match. learned may be nil.
func (b *Bill) Price(learned Learned) {
	b.findQuotaGroups()

	// First choose the lines. A limit that does not apply replaces no other, so it goes first.
	if b.domain != nil {
		b.listLimits()
		b.dropInapplicable(learned)
		b.dropReplaced()
		b.addFurtherLines()
	}
	// A whole receipt names its own buckets, so it is settled even if its domain has left the rules.
	if b.Settles {
		b.listCorrections()
	}

	// Then name their buckets. From here on, no line is added or dropped.
	b.makeRequests()
	b.separateTwins()
	b.inheritFromKeysAsWritten()

	// Last, weigh the call, and say what it adds to usage history and asks of each bucket.
	b.weigh(learned)
	b.listUses(learned)
	b.weighUses(learned)
	b.keepTrialsFromTeaching()
	for i := range b.Lines {
		line := &b.Lines[i]
		if line.Correction != nil {
			b.correct(line, &b.Requests[i])
		} else {
			b.charge(i)
		}
	}
	b.groupQuotas()
}

// DomainName returns the rules' own copy of the call's domain, or "" if they lack it.
func (b *Bill) DomainName() string {
	if b.domain == nil {
		return ""
	}
	return b.domain.Name
}

func (b *Bill) descriptorOf(line *Line) *Descriptor { return &b.call.Descriptors[line.Item] }

// A lookup is the answer to looking for an entry anywhere in the call. They are
// kept so that a large call is searched once for each key, not for each limit.
type lookup struct {
	key   string
	value string
	found bool
}

// find looks for an entry in d, and then anywhere in the call.
func (b *Bill) find(d *Descriptor, key string) (value string, ok bool) {
	if value, ok := d.find(key); ok {
		return value, true
	}
	return b.findInCall(key)
}

// findInCall returns the value of the call's first entry with a key.
func (b *Bill) findInCall(key string) (value string, ok bool) {
	known := slices.IndexFunc(b.lookups, func(l lookup) bool { return l.key == key })
	if known >= 0 {
		return b.lookups[known].value, b.lookups[known].found
	}
	for i := range b.call.Descriptors {
		value, ok = b.call.Descriptors[i].find(key)
		if ok {
			break
		}
	}
	b.lookups = append(b.lookups, lookup{key: key, value: value, found: ok})
	return value, ok
}
