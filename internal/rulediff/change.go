// Package rulediff puts a limit into words, and says how two versions of a rule differ
// for those whom it limits. Package descriptors finds which rules and buckets to compare.
//
// No change to a limit goes unreported, since every field is compared, but not every
// change can be put into words or given a direction. One is said to tighten or loosen only
// if no measure of the limit moves the other way.
//
// Change is released, since descriptors.Index.Compare takes one. So are the types that it
// reaches: Place, Kind, Restart, Limit and Terms.
package rulediff

import (
	"cmp"
	"fmt"
	"strings"
)

// A Kind is a kind of Change.
type Kind uint8

// The kinds of change. Each is an index into kindNames and Tally.Kinds, and a Tally lists
// them in this order.
const (
	Appears  Kind = iota // a limit, or a rule's use of plans or history, is new
	Goes                 // one of those is removed
	Tightens             // fewer calls pass
	Loosens              // more calls pass
	Differs              // in both directions, or in neither
	Vanishes             // a whole domain or plan is removed
)

var kindNames = [...]string{"appears", "goes", "tightens", "loosens", "changes", "vanishes"}

func (k Kind) String() string { return kindNames[k] }

// A Place is the location of a change in the rules: a domain, or one of its rules, plans or
// meters. It has nothing to do with the places that max_concurrent counts. Its name is
// released, and so cannot change.
type Place struct {
	Domain, Rule, Plan, Meter string
	// Was and Now name another rule that the same calls met before, or meet now.
	Was, Now string
}

func (p Place) String() string {
	parts := []string{p.Domain}
	if p.Rule != "" {
		parts = append(parts, p.Rule)
	}
	if p.Plan != "" {
		parts = append(parts, "plan "+p.Plan)
	}
	if p.Meter != "" {
		parts = append(parts, "meter "+p.Meter)
	}
	if p.Was != "" {
		parts = append(parts, "(was under "+p.Was+")")
	}
	if p.Now != "" {
		parts = append(parts, "(now under "+p.Now+")")
	}
	return strings.Join(parts, " ")
}

// A Restart says whose usage of a limit starts afresh, because a change gives them another
// bucket. It is empty if everyone keeps theirs.
type Restart string

// Those whose usage can restart.
const (
	Callers   Restart = "every caller"
	Consumers Restart = "its consumers and groups"
	Groups    Restart = "its groups"
)

// A Change is one difference between two rule sets. A limit is put into words only when
// String is called, so counting many changes is cheap.
type Change struct {
	Place
	Kind Kind
	// Before and After are the two versions of a limit. One is nil if the limit appears or
	// goes. Both are nil if the change is to the domain, rule, plan or meter itself.
	Before, After *Limit
	Restart       Restart

	// note describes a change that is not to a limit.
	note string
}

// String describes the change, without its kind.
func (c Change) String() string {
	text := c.describe()
	if c.Restart != "" {
		text += "; usage restarts for " + string(c.Restart)
	}
	return c.Place.String() + ": " + text
}

func (c Change) describe() string {
	switch {
	case c.Before == nil && c.After == nil:
		return c.note
	case c.Before == nil:
		return c.After.describe(nil)
	case c.After == nil:
		return c.Before.describe(nil)
	}
	before := c.Before.describe(c.After)
	after := c.After.describe(c.Before)
	if before != after {
		return before + " -> " + after
	}
	if c.Restart != "" {
		// String goes on to tell of the restart, which may be all that has changed.
		return before
	}
	// The difference is in a setting that has no words here, such as the body of a denial.
	return before + ", in its other settings"
}

// A Tally counts changes by their Kind, and apart from that those that restart usage.
type Tally struct {
	Kinds    [len(kindNames)]int
	Restarts int
}

// Add counts a change.
func (t *Tally) Add(c Change) {
	t.Kinds[c.Kind]++
	if c.Restart != "" {
		t.Restarts++
	}
}

func (t *Tally) String() string {
	var parts []string
	add := func(count int, verb string) {
		if count > 0 {
			parts = append(parts, fmt.Sprintf("%s %d", verb, count))
		}
	}
	for kind, count := range t.Kinds {
		add(count, kindNames[kind])
	}
	add(t.Restarts, "restarts")
	return cmp.Or(strings.Join(parts, ", "), "no limit changes")
}
