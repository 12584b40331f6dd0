package rulediff

import (
	"cmp"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/config"
)

// A Differ reports how the things that it is shown differ.
type Differ struct {
	Report func(Change)

	// A large rule set repeats few limits, so the last comparison is remembered.
	compared [2]*config.Limit
	equal    bool
	copies   [2]config.Limit
}

// SameRule reports whether two nodes, apart from their children, limit calls alike.
func (d *Differ) SameRule(a, b *config.Node) bool {
	return TermsOf(a) == TermsOf(b) && (a.Plan == nil) == (b.Plan == nil) && (a.Plan == nil || *a.Plan == *b.Plan) &&
		slices.EqualFunc(a.Limits, b.Limits, d.sameLimit)
}

// sameLimit compares every field, so that a new rule key cannot go unnoticed.
func (d *Differ) sameLimit(a, b *config.Limit) bool {
	if pair := [2]*config.Limit{a, b}; pair != d.compared {
		d.compared, d.copies = pair, [2]config.Limit{*a, *b}
		for i := range d.copies {
			d.copies[i].Meter, d.copies[i].Zone = nil, nil
		}
		d.equal = a.Amount == b.Amount && meterName(a) == meterName(b) && (a.Zone == nil) == (b.Zone == nil) && a.Zone.String() == b.Zone.String() &&
			reflect.DeepEqual(&d.copies[0], &d.copies[1])
	}
	return d.equal
}

// Limits compares two lists of limits, which it may reorder.
func (d *Differ) Limits(at Place, before, after []*Limit) {
	sameName := func(a, b *Limit) bool { return a.Name == b.Name && a.Name != "" }
	samePeriod := func(a, b *Limit) bool { return a.Period() == b.Period() && meterName(a.Limit) == meterName(b.Limit) }
	// The surest signs that two are versions of one limit come first.
	for _, alike := range [...]func(a, b *Limit) bool{
		sameName,
		func(a, b *Limit) bool { return d.sameLimit(a.Limit, b.Limit) && a.sharesBucketWith(b) },
		func(a, b *Limit) bool { return d.sameLimit(a.Limit, b.Limit) },
		func(a, b *Limit) bool {
			return samePeriod(a, b) && a.OnExceeded.Action == b.OnExceeded.Action && a.sharesBucketWith(b)
		},
		func(a, b *Limit) bool { return samePeriod(a, b) && a.OnExceeded.Action == b.OnExceeded.Action },
		(*Limit).sharesBucketWith,
		samePeriod,
		func(a, b *Limit) bool { return len(before) == 1 && len(after) == 1 && (a.Name == "" || b.Name == "") },
	} {
		for i := 0; i < len(after); i++ {
			if j := slices.IndexFunc(before, func(old *Limit) bool { return alike(old, after[i]) }); j >= 0 {
				d.limit(at, before[j], after[i])
				before, after, i = slices.Delete(before, j, j+1), slices.Delete(after, i, i+1), i-1
			}
		}
	}
	for _, limit := range before {
		d.Report(Change{Place: at, Kind: Goes, Before: limit})
	}
	for _, limit := range after {
		d.Report(Change{Place: at, Kind: Appears, After: limit})
	}
}

func (d *Differ) limit(at Place, before, after *Limit) {
	restart := restartOf(before, after)
	if restart != "" || before.Terms != after.Terms || !d.sameLimit(before.Limit, after.Limit) {
		d.Report(Change{Place: at, Kind: direction(before, after), Before: before, After: after, Restart: restart})
	}
}

// PlanChoice compares how two nodes apply plans. Either may be nil.
func (d *Differ) PlanChoice(at Place, before, after *config.Node) {
	was, is := describeChoice(before), describeChoice(after)
	switch {
	case was == is:
	case was == "":
		d.Report(Change{Place: at, Kind: Appears, note: is})
	case is == "":
		d.Report(Change{Place: at, Kind: Goes, note: was})
	default:
		change := Change{Place: at, Kind: Differs, note: was + " -> " + is}
		if before.Plan.By != after.Plan.By {
			change.Restart = Callers // another entry holds the consumer's id
		} else if before.Plan.Default == after.Plan.Default {
			change.Kind = directionOf(TermsOf(before).leniency(), TermsOf(after).leniency())
		}
		d.Report(change)
	}
	d.history(at, describeHistory(before), describeHistory(after))
}

// history has a line of its own, since people bill from what it keeps.
func (d *Differ) history(at Place, was, is string) {
	const subject = "usage history, "
	switch {
	case was == is:
	case was == "":
		d.Report(Change{Place: at, Kind: Appears, note: subject + is})
	case is == "":
		d.Report(Change{Place: at, Kind: Goes, note: subject + was})
	default:
		d.Report(Change{Place: at, Kind: Differs, note: subject + was + " -> " + is})
	}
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
	return strings.Join(append([]string{"plans by " + n.Plan.By, "default " + cmp.Or(n.Plan.Default, "none")}, TermsOf(n).settings()...), ", ")
}

// Note reports a change in which calls a rule meets.
func (d *Differ) Note(at Place, note string) { d.Report(Change{Place: at, Kind: Differs, note: note}) }

// Domain compares what two versions of a domain define, apart from limits. Either may be nil.
func (d *Differ) Domain(before, after *config.Domain) {
	if before == nil {
		return
	}
	if after == nil {
		d.Report(Change{Place: Place{Domain: before.Name}, Kind: Vanishes, note: "every call to this domain is allowed"})
		after = new(config.Domain)
	}
	for _, name := range slices.Sorted(maps.Keys(before.Plans)) {
		if _, kept := after.Plans[name]; !kept {
			d.Report(Change{Place: Place{Domain: before.Name, Plan: name}, Kind: Vanishes, note: "its consumers get the default plan, and its groups no limit"})
		}
	}
	for _, name := range slices.Sorted(maps.Keys(before.Meters)) {
		if meter := after.Meters[name]; meter != nil && !reflect.DeepEqual(asWritten(before.Meters[name]), asWritten(meter)) {
			d.Report(Change{Place: Place{Domain: before.Name, Meter: name}, Kind: Differs, note: "it weighs calls differently"})
		}
	}
}

// asWritten returns a copy of a meter without its compiled formulas.
func asWritten(m *config.Meter) config.Meter {
	written := *m
	written.Weights = slices.Clone(m.Weights)
	for i, weight := range written.Weights {
		if weight.Formula != nil {
			written.Weights[i].Formula = &config.Formula{Source: weight.Formula.Source}
		}
	}
	return written
}
