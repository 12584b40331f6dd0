// Package rulediff puts a limit into words, and says how two versions of a rule differ
// for those whom it limits. Package descriptors finds which rules and buckets to compare.
package rulediff

import (
	"cmp"
	"fmt"
	"strings"
)

// A Kind is a kind of Change.
type Kind uint8

// The kinds of change.
const (
	Appears Kind = iota
	Goes
	Tightens
	Loosens
	Differs // in both directions, or in neither
	Vanishes
)

var kindNames = [...]string{"appears", "goes", "tightens", "loosens", "changes", "vanishes"}

func (k Kind) String() string { return kindNames[k] }

// A Place is a domain, or one of its rules, plans or meters.
type Place struct {
	Domain, Rule, Plan, Meter string
	// Was and Now name another rule that the same calls met before, or meet now.
	Was, Now string
}

func (p Place) String() string {
	parts := []string{p.Domain}
	for _, part := range [][2]string{{"", p.Rule}, {"plan ", p.Plan}, {"meter ", p.Meter}} {
		if part[1] != "" {
			parts = append(parts, part[0]+part[1])
		}
	}
	if p.Was != "" {
		parts = append(parts, "(was under "+p.Was+")")
	}
	if p.Now != "" {
		parts = append(parts, "(now under "+p.Now+")")
	}
	return strings.Join(parts, " ")
}

// A Restart says whose usage of a limit moves to another bucket, if anyone's does.
type Restart string

// Those whose usage can restart.
const (
	Callers   Restart = "every caller"
	Consumers Restart = "its consumers and groups"
	Groups    Restart = "its groups"
)

// A Change is one difference between two rule sets. It is worded only on demand.
type Change struct {
	Place
	Kind Kind
	// Before and After are a limit. If both are nil, the change is to the place itself.
	Before, After *Limit
	Restart       Restart

	note string
}

// String describes the change, without its kind.
func (c Change) String() string {
	text := c.note
	switch {
	case c.Before != nil && c.After != nil:
		before, after := c.Before.describe(c.After), c.After.describe(c.Before)
		if text = before + " -> " + after; before == after {
			text = before
			if c.Restart == "" {
				text += ", in its other settings"
			}
		}
	case c.Before != nil || c.After != nil:
		text = cmp.Or(c.Before, c.After).describe(nil)
	}
	if c.Restart != "" {
		text += "; usage restarts for " + string(c.Restart)
	}
	return c.Place.String() + ": " + text
}

// A Tally counts changes.
type Tally struct {
	Kinds    [len(kindNames)]int
	Restarts int
}

// Add counts a change.
func (t *Tally) Add(c Change) {
	if t.Kinds[c.Kind]++; c.Restart != "" {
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
