package override

import (
	"fmt"
	"slices"

	"github.com/tollgate-rls/tollgate/config"
)

// Idle returns a sentence for each of a holder's overrides that does nothing on its plan.
func (p Plans) Idle(holder Holder) (warnings []string) {
	for _, o := range holder.Overrides {
		warnings = appendNew(warnings, p.whyIdle(o, holder))
	}
	return warnings
}

// Surprises returns a sentence for each thing that a change to a record does to its overrides,
// and that its author may not have meant. A new record had a zero Holder before.
func (p Plans) Surprises(before, after Holder) (warnings []string) {
	if len(after.Overrides) == 0 {
		return nil
	}
	oldPlans := p.of(before)
	newPlans := p.of(after)
	for _, o := range after.Overrides {
		isKept := before.Overrides.has(o)
		was := p.target(o, oldPlans...)
		is := p.target(o, newPlans...)
		switch {
		case is == nil && (was != nil || !isKept):
			warnings = appendNew(warnings, p.whyIdle(o, after))
		case is != nil && isKept && !slices.Equal(oldPlans, newPlans):
			for _, plan := range newPlans {
				warnings = appendNew(warnings, describeMove(o, was, p.target(o, plan), plan))
			}
		}
	}
	return warnings
}

// has reports whether the list holds the very same override.
func (l List) has(o Override) bool {
	return slices.ContainsFunc(l, func(other Override) bool {
		return o.Replaces(other) && o.Terms() == other.Terms()
	})
}

// appendNew passes over an empty warning, and one that another override of the limit has given.
func appendNew(warnings []string, warning string) []string {
	if warning == "" || slices.Contains(warnings, warning) {
		return warnings
	}
	return append(warnings, warning)
}

// title names an override without the value that it is for, which not every reader may see.
func (o *Override) title() string {
	if key, _ := o.Entry(); key != "" {
		return fmt.Sprintf("the override of %q for one %q", o.Limit, key)
	}
	return fmt.Sprintf("the override of %q", o.Limit)
}

// whyIdle returns "" for an override that applies, or that asks for what its holder has anyway.
func (p Plans) whyIdle(o Override, holder Holder) string {
	plans := p.of(holder)
	if p.target(o, plans...) != nil {
		return ""
	}
	start := o.title() + " does nothing, since "
	if o.suspends() {
		start = o.title() + " suspends nothing, since "
	}
	if len(plans) == 0 {
		return start + "no plan applies"
	}
	if len(plans) > 1 {
		return start + "no plan that can apply has such a limit"
	}
	limit := p.named(plans[0], o.Limit)
	switch {
	case limit == nil:
		return start + fmt.Sprintf("the plan %q has no such limit", plans[0])
	case !limit.Unlimited:
		return start + fmt.Sprintf("the plan %q does not count it for each", plans[0])
	case o.Unlimited:
		return ""
	}
	return start + fmt.Sprintf("the plan %q makes it unlimited", plans[0])
}

// describeMove says how an override that is kept goes against a new plan, or returns "".
// was and is are the limits that it changes before and after, and either may be nil.
func describeMove(o Override, was, is *config.Limit, plan string) string {
	if is == nil {
		return ""
	}
	if was != nil && o.changesMeaning(was, is) {
		return fmt.Sprintf("%s was %v %s, and is now %v %s, in place of the %v of the plan %q",
			o.title(), *o.Amount, measure(was), *o.Amount, measure(is), is.Amount, plan)
	}
	// An override that did nothing before starts to apply, whichever way it goes.
	planGivesMore := was == nil || is.Amount > was.Amount || !measuresAlike(was, is)
	planGivesLess := was == nil || is.Amount < was.Amount || !measuresAlike(was, is)
	switch {
	case o.Unlimited && planGivesLess:
		return fmt.Sprintf("%s keeps it unlimited, above the %v of the plan %q", o.title(), is.Amount, plan)
	case o.Unlimited:
		return ""
	case *o.Amount < is.Amount && planGivesMore:
		return fmt.Sprintf("%s caps it at %v, below the %v of the plan %q", o.title(), *o.Amount, is.Amount, plan)
	case *o.Amount > is.Amount && planGivesLess:
		return fmt.Sprintf("%s keeps it at %v, above the %v of the plan %q", o.title(), *o.Amount, is.Amount, plan)
	}
	return ""
}
