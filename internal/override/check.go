package override

import (
	"fmt"
	"maps"
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// Check reports why the override cannot apply in a domain. It takes a limit of any plan,
// since overrides outlast a change of plan.
func (o *Override) Check(domain *config.Domain) error {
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
			return fmt.Errorf("%q counts requests in flight, so its limit is a whole number up to %d", o.Limit, config.MaxConcurrent)
		}
		if limit.Algorithm == backend.SlidingLog && o.Amount != nil && *o.Amount > backend.MaxLogEntries*config.One {
			return fmt.Errorf("%q is a sliding_log, so its limit is at most %d", o.Limit, backend.MaxLogEntries)
		}
	}
	if !slices.Contains(names, o.Limit) {
		return fmt.Errorf("no plan has a limit %q to override; they have %s", o.Limit, usertext.Listed(names))
	}
	if key, _ := o.Entry(); key != "" && !slices.Contains(per, key) {
		return fmt.Errorf("%q has no bucket for each %.80q, so it cannot be overridden for one; its per has %s", o.Limit, key, usertext.Listed(per))
	}
	return nil
}
