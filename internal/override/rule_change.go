package override

import (
	"fmt"
	"maps"
	"slices"

	"github.com/tollgate-rls/tollgate/config"
)

// A RuleChange is two versions of a domain's rules. Records stay as they are when rules change,
// so an override can lose its limit, or come to count something else.
type RuleChange struct{ before, after Plans }

// NewRuleChange takes two versions of one domain.
func NewRuleChange(before, after *config.Domain) RuleChange {
	return RuleChange{before: PlansOf(before), after: PlansOf(after)}
}

// A move is the plan that some holder's calls met, and the one that they meet now, or "" for none.
type move struct{ from, to string }

func (c RuleChange) movesOf(holder Holder) (moves []move) {
	possible := c.after.of(holder)
	// Calls that name a plan which has gone get a default, and not just any plan.
	substitutes := possible
	if len(possible) > 1 {
		substitutes = c.after.choices().defaults
	}
	if len(substitutes) == 0 {
		substitutes = []string{""}
	}
	for _, from := range c.before.of(holder) {
		if _, isKept := slices.BinarySearch(possible, from); isKept {
			moves = append(moves, move{from: from, to: from})
			continue
		}
		for _, to := range substitutes {
			moves = append(moves, move{from: from, to: to})
		}
	}
	return moves
}

// Warnings returns a sentence for each limit whose overrides the change voids or gives another
// meaning. It goes by the rules alone, so nobody need have such an override.
func (c RuleChange) Warnings() (warnings []string) {
	if len(c.before.domain.Plans) == 0 {
		return nil
	}
	// These stand for a consumer on each plan, and one whose record names none. Groups add nothing
	// but that they lose all their limits with their plan, which is said of every plan that vanishes.
	names := append(slices.Sorted(maps.Keys(c.before.domain.Plans)), "")
	seen := map[move]bool{}
	for _, name := range names {
		for _, m := range c.movesOf(Holder{Plan: name}) {
			if !seen[m] {
				seen[m] = true
				warnings = append(warnings, c.warningsOf(m)...)
			}
		}
	}
	return warnings
}

func (c RuleChange) warningsOf(m move) (warnings []string) {
	const voids = "so its overrides stop applying, and one of 0 no longer suspends"
	where := "plan " + m.from
	if m.to == "" {
		where += ", for those left with no plan"
	} else if m.to != m.from {
		where += ", for those moved to " + m.to
	}
	for _, was := range c.before.domain.Plans[m.from] {
		if was.Unlimited {
			continue
		}
		warn := func(what string) {
			warnings = append(warnings, fmt.Sprintf("%s %s: %q %s", c.before.domain.Name, where, was.Name, what))
		}
		is := c.after.named(m.to, was.Name)
		if is == nil {
			warn("is renamed or gone, " + voids)
			continue
		}
		if is.Unlimited {
			warn("becomes unlimited, " + voids)
			continue
		}
		if !measuresAlike(was, is) {
			warn(fmt.Sprintf("counted %s, and its overrides keep their numbers but now count %s", measure(was), measure(is)))
		}
		for _, key := range was.Per {
			if !slices.Contains(is.Per, key) {
				warn(fmt.Sprintf("no longer counts per %s, so its overrides for one %s stop applying", key, key))
			}
		}
	}
	return warnings
}

// A Toll counts the consumers and groups whose overrides a RuleChange affects.
type Toll struct {
	// Voided have an override that stops applying.
	Voided int `json:"voided"`
	// Reinstated are those of Voided that an override of 0 had suspended, and that none does now.
	Reinstated int `json:"reinstated"`
	// Redefined have an override whose amount now counts another period or meter.
	Redefined int `json:"redefined"`
}

// Count adds a holder to a toll. One whose calls can meet several plans counts if it is affected
// under any of them.
func (c RuleChange) Count(toll *Toll, holder Holder) {
	if len(holder.Overrides) == 0 {
		return
	}
	var voided, reinstated, redefined bool
	for _, m := range c.movesOf(holder) {
		var wasSuspended, isSuspended bool
		for _, o := range holder.Overrides {
			was := c.before.target(o, m.from)
			is := c.after.target(o, m.to)
			if o.suspends() {
				wasSuspended = wasSuspended || was != nil
				isSuspended = isSuspended || is != nil
			}
			switch {
			case was == nil:
			case is == nil:
				voided = true
			case o.changesMeaning(was, is):
				redefined = true
			}
		}
		reinstated = reinstated || (wasSuspended && !isSuspended)
	}
	if voided {
		toll.Voided++
	}
	if reinstated {
		toll.Reinstated++
	}
	if redefined {
		toll.Redefined++
	}
}
