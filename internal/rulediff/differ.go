package rulediff

import (
	"cmp"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/config"
)

// A Differ compares the rules, limits and domains that it is shown, and calls Report for
// each difference. It is for one goroutine.
type Differ struct {
	Report func(Change)

	// A large rule set repeats few limits, so the last comparison is remembered.
	lastPair     [2]*config.Limit
	lastWasEqual bool
	// copies is room for compareLimits, which would otherwise allocate two limits each time.
	copies [2]config.Limit
}

// SameRule reports whether two nodes, apart from their children, limit calls alike.
func (d *Differ) SameRule(a, b *config.Node) bool {
	return TermsOf(a) == TermsOf(b) &&
		samePlanChoice(a.Plan, b.Plan) &&
		slices.EqualFunc(a.Limits, b.Limits, d.sameLimit)
}

func samePlanChoice(a, b *config.PlanChoice) bool {
	if a == nil || b == nil {
		return a == b
	}
	return *a == *b
}

func (d *Differ) sameLimit(a, b *config.Limit) bool {
	pair := [2]*config.Limit{a, b}
	if pair != d.lastPair {
		d.lastPair = pair
		d.lastWasEqual = d.compareLimits(a, b)
	}
	return d.lastWasEqual
}

// compareLimits reports whether two limits are equal. It goes by reflection, so that a new
// rule key cannot go unnoticed.
func (d *Differ) compareLimits(a, b *config.Limit) bool {
	// The amount is what most often differs, and is far cheaper to compare.
	if a.Amount != b.Amount {
		return false
	}
	// Meters and zones go by their names. A change inside a meter is reported once, by
	// Domain, and not for each limit on it.
	if meterName(a) != meterName(b) || !sameZone(a.Zone, b.Zone) {
		return false
	}
	d.copies = [2]config.Limit{*a, *b}
	for i := range d.copies {
		d.copies[i].Meter = nil
		d.copies[i].Zone = nil
	}
	return reflect.DeepEqual(&d.copies[0], &d.copies[1])
}

func sameZone(a, b *time.Location) bool {
	// A nil zone is named UTC, but it means that the limit follows no calendar.
	if a == nil || b == nil {
		return a == b
	}
	return a.String() == b.String()
}

// Limits compares two lists of limits. It uses both as scratch space.
//
// Limits need have no names, so it has to judge which are versions of one another. It
// pairs them off by one sign after another, and those that are left have gone or appeared.
func (d *Differ) Limits(at Place, before, after []*Limit) {
	sameName := func(a, b *Limit) bool { return a.Name == b.Name && a.Name != "" }
	equal := func(a, b *Limit) bool { return d.sameLimit(a.Limit, b.Limit) }
	samePeriod := func(a, b *Limit) bool {
		return a.Period() == b.Period() && meterName(a.Limit) == meterName(b.Limit)
	}
	samePeriodAndAction := func(a, b *Limit) bool {
		return samePeriod(a, b) && a.OnExceeded.Action == b.OnExceeded.Action
	}
	// The last one of each list are a pair, unless their names say that they are not.
	onlyOnesLeft := func(a, b *Limit) bool {
		return len(before) == 1 && len(after) == 1 && (a.Name == "" || b.Name == "")
	}

	// The surest signs that two are versions of one limit come first.
	signs := [...]func(a, b *Limit) bool{
		sameName,
		func(a, b *Limit) bool { return equal(a, b) && a.sharesBucketWith(b) },
		equal,
		func(a, b *Limit) bool { return samePeriodAndAction(a, b) && a.sharesBucketWith(b) },
		samePeriodAndAction,
		(*Limit).sharesBucketWith,
		samePeriod,
		onlyOnesLeft,
	}
	for _, alike := range signs {
		for i := 0; i < len(after); {
			j := slices.IndexFunc(before, func(old *Limit) bool { return alike(old, after[i]) })
			if j < 0 {
				i++
				continue
			}
			d.limit(at, before[j], after[i])
			before = slices.Delete(before, j, j+1)
			after = slices.Delete(after, i, i+1)
		}
	}

	for _, limit := range before {
		d.Report(Change{Place: at, Kind: Goes, Before: limit})
	}
	for _, limit := range after {
		d.Report(Change{Place: at, Kind: Appears, After: limit})
	}
}

// limit compares two versions of one limit.
func (d *Differ) limit(at Place, before, after *Limit) {
	restart := restartOf(before, after)
	if restart == "" && before.Terms == after.Terms && d.sameLimit(before.Limit, after.Limit) {
		return
	}
	d.Report(Change{
		Place:   at,
		Kind:    direction(before, after),
		Before:  before,
		After:   after,
		Restart: restart,
	})
}

// PlanChoice compares how two nodes apply plans. Either may be nil.
func (d *Differ) PlanChoice(at Place, before, after *config.Node) {
	if change, ok := changeOfWords(at, describeChoice(before), describeChoice(after)); ok {
		if change.Kind == Differs {
			change.Kind, change.Restart = effectOfChoice(before, after)
		}
		d.Report(change)
	}

	// History has a line of its own, since people bill from what it keeps.
	if change, ok := changeOfWords(at, describeHistory(before), describeHistory(after)); ok {
		change.note = "usage history, " + change.note
		d.Report(change)
	}
}

// changeOfWords compares two descriptions of something, each empty if it is not there.
func changeOfWords(at Place, was, is string) (change Change, changed bool) {
	switch {
	case was == is:
		return Change{}, false
	case was == "":
		return Change{Place: at, Kind: Appears, note: is}, true
	case is == "":
		return Change{Place: at, Kind: Goes, note: was}, true
	}
	return Change{Place: at, Kind: Differs, note: was + " -> " + is}, true
}

// effectOfChoice says what follows for callers when two nodes both apply plans, but not alike.
func effectOfChoice(before, after *config.Node) (Kind, Restart) {
	if before.Plan.By != after.Plan.By {
		// Another entry holds the consumer's id.
		return Differs, Callers
	}
	if TermsOf(before).reports != TermsOf(after).reports {
		// The hits mean something else.
		return Differs, ""
	}
	if before.Plan.Default != after.Plan.Default || before.Plan.From != after.Plan.From {
		// One plan is not ranked against another.
		return Differs, ""
	}
	return directionOf(TermsOf(before).leniency(), TermsOf(after).leniency()), ""
}

func describeHistory(n *config.Node) string {
	if n == nil || n.Plan == nil || n.Plan.HistoryDays == 0 {
		return ""
	}
	return fmt.Sprintf("for %d hours and %d days", n.Plan.HistoryHours, n.Plan.HistoryDays)
}

func describeChoice(n *config.Node) string {
	if n == nil || n.Plan == nil {
		return ""
	}
	parts := []string{"plans by " + n.Plan.By, "default " + cmp.Or(n.Plan.Default, "none")}
	if n.Plan.From != "" {
		parts = append(parts, "from "+n.Plan.From)
	}
	parts = append(parts, TermsOf(n).settings()...)
	return strings.Join(parts, ", ")
}

// Note reports a change in which calls a rule meets.
func (d *Differ) Note(at Place, note string) { d.Report(Change{Place: at, Kind: Differs, note: note}) }

// Domain compares what two versions of a domain define, apart from limits. Either may be nil.
func (d *Differ) Domain(before, after *config.Domain) {
	if before == nil {
		// What is new matters only through its limits, which are compared elsewhere.
		return
	}
	if after == nil {
		d.Report(Change{
			Place: Place{Domain: before.Name},
			Kind:  Vanishes,
			note:  "every call to this domain is allowed",
		})
		// Its plans vanish with it.
		after = new(config.Domain)
	}
	for _, name := range slices.Sorted(maps.Keys(before.Plans)) {
		if _, kept := after.Plans[name]; !kept {
			d.Report(Change{
				Place: Place{Domain: before.Name, Plan: name},
				Kind:  Vanishes,
				note:  "its consumers get the default plan, and its groups no limit",
			})
		}
	}
	for _, name := range slices.Sorted(maps.Keys(before.Meters)) {
		if meter := after.Meters[name]; meter != nil {
			d.meter(Place{Domain: before.Name, Meter: name}, before.Meters[name], meter)
		}
	}
}
