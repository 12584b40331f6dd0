package admin

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/override"
)

// checkForm checks what holds whatever the rules are.
func checkForm(entry policy.Entry) error {
	if err := entry.Validate(); err != nil {
		return invalid("%v", err)
	}
	if entry.Kind == policy.Group && (entry.Plan == "" || entry.Group != "") {
		return invalid("a group has a plan, and cannot be in a group")
	}
	for _, o := range entry.Special {
		if _, value := o.Entry(); value == adminapi.Mask {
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
		if err := checkOverride(domain, o); err != nil {
			return err
		}
	}
	key := policy.Key{Kind: policy.Group, Domain: entry.Domain, ID: entry.Group}
	if entry.Group == "" || groups[key] {
		return nil
	}
	group, err := a.Policy.Get(ctx, key)
	if groups[key] = group != nil; err == nil && group == nil {
		return invalid("the domain %q has no group %q; create it first", domain.Name, entry.Group)
	}
	return err
}

func checkPlan(domain *config.Domain, plan string) error {
	if _, ok := domain.Plans[plan]; !ok && plan != "" {
		return invalid("the domain %q has no plan %q; it has %s", domain.Name, plan, listed(slices.Collect(maps.Keys(domain.Plans))))
	}
	return nil
}

// checkOverride takes a limit of any plan, since overrides outlast a change of plan.
func checkOverride(domain *config.Domain, o override.Override) error {
	var names, per []string
	for _, limit := range slices.Concat(slices.Collect(maps.Values(domain.Plans))...) {
		if !limit.Unlimited {
			names = append(names, limit.Name)
		}
		if limit.Name != o.Limit {
			continue
		}
		per = append(per, limit.Per...)
		if limit.Algorithm == backend.Concurrent && o.Amount != nil && (*o.Amount%config.One != 0 || *o.Amount > config.MaxConcurrent*config.One) {
			return invalid("%q counts requests in flight, so its limit is a whole number up to %d", o.Limit, config.MaxConcurrent)
		}
		if limit.Algorithm == backend.SlidingLog && o.Amount != nil && *o.Amount > backend.MaxLogEntries*config.One {
			return invalid("%q is a sliding_log, so its limit is at most %d", o.Limit, backend.MaxLogEntries)
		}
	}
	if !slices.Contains(names, o.Limit) {
		return invalid("no plan has a limit %q to override; they have %s", o.Limit, listed(names))
	}
	if key, _ := o.Entry(); key != "" && !slices.Contains(per, key) {
		return invalid("%q has no bucket for each %.80q, so it cannot be overridden for one; its per has %s", o.Limit, key, listed(per))
	}
	return nil
}

func listed(names []string) string {
	if len(names) == 0 {
		return "none"
	}
	slices.Sort(names)
	return strings.Join(slices.Compact(names), ", ")
}
