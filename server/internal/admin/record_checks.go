package admin

import (
	"context"
	"maps"
	"slices"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/override"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

var errBadCycleDay = invalid("cycle_day must be a whole number from 1 to %d, or 0 for none", policy.MaxCycleDay)

// checkForm checks what holds whatever the rules are.
func checkForm(entry policy.Entry) error {
	if err := entry.Validate(); err != nil {
		return invalid("%v", err)
	}
	if entry.Kind == policy.Group && (entry.Plan == "" || entry.Group != "") {
		return invalid("a group has a plan, and cannot be in a group")
	}
	if entry.CycleDay < 0 || entry.CycleDay > policy.MaxCycleDay {
		return errBadCycleDay
	}
	for _, o := range entry.Special {
		if isMasked(o) {
			return invalid("the override of %.80q is for a masked value; read the record again with the admin token", o.Limit)
		}
	}
	if err := override.Join(entry.Overrides, entry.Special).Validate(); err != nil {
		return invalid("%v", err)
	}
	return nil
}

// checkReferences checks an entry against the rules and the groups. groups holds
// those known to exist, and gains any that are looked up.
func (a *api) checkReferences(ctx context.Context, entry policy.Entry, groups map[policy.Key]bool) error {
	domain, err := a.domain(entry.Domain)
	if err != nil {
		return err
	}
	if err := checkPlan(domain, entry.Plan); err != nil {
		return err
	}
	for _, o := range override.Join(entry.Overrides, entry.Special) {
		if err := o.Check(domain); err != nil {
			return invalid("%v", err)
		}
	}
	key := groupOf(entry)
	if entry.Group == "" || groups[key] {
		return nil
	}
	group, err := a.Policy.Get(ctx, key)
	groups[key] = group != nil
	if err == nil && group == nil {
		return invalid("the domain %q has no group %q; create it first", domain.Name, entry.Group)
	}
	return err
}

func groupOf(entry policy.Entry) policy.Key {
	return policy.Key{Kind: policy.Group, Domain: entry.Domain, ID: entry.Group}
}

// lacksPlan is false for an empty name, which stands for the default.
func lacksPlan(domain *config.Domain, plan string) bool {
	_, ok := domain.Plans[plan]
	return !ok && plan != ""
}

func checkPlan(domain *config.Domain, plan string) error {
	if lacksPlan(domain, plan) {
		known := slices.Collect(maps.Keys(domain.Plans))
		return invalid("the domain %q has no plan %q; it has %s", domain.Name, plan, usertext.Listed(known))
	}
	return nil
}

// isMasked finds an override that was read with the read token, and is being written back.
func isMasked(o override.Override) bool {
	_, value := o.Entry()
	return value == adminapi.Mask
}
