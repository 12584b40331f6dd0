package override

import (
	"fmt"
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// Check reports why the override cannot apply in a domain. It accepts a limit of any plan,
// since overrides outlast a change of plan. For the same reason, the amount must suit the
// limit of that name in every plan that has one.
func (o *Override) Check(domain *config.Domain) error {
	var names []string   // of the limits that can be overridden
	var perKeys []string // that the named limit has a bucket for, in any plan
	for _, plan := range domain.Plans {
		for _, limit := range plan {
			if !limit.Unlimited {
				names = append(names, limit.Name)
			}
			if limit.Name != o.Limit {
				continue
			}
			perKeys = append(perKeys, limit.Per...)
			if err := o.checkAmount(limit); err != nil {
				return err
			}
		}
	}
	if !slices.Contains(names, o.Limit) {
		return fmt.Errorf("no plan has a limit %q to override; they have %s", o.Limit, usertext.Listed(names))
	}
	key, _ := o.Entry()
	if key != "" && !slices.Contains(perKeys, key) {
		return fmt.Errorf("%q has no bucket for each %.80q, so it cannot be overridden for one; its per has %s",
			o.Limit, key, usertext.Listed(perKeys))
	}
	return nil
}

// checkAmount holds the amount to the bounds that a rule file has for the limit's algorithm.
func (o *Override) checkAmount(limit *config.Limit) error {
	if o.Amount == nil {
		return nil
	}
	amount := *o.Amount
	switch limit.Algorithm {
	case backend.Concurrent:
		isWhole := amount%config.One == 0
		if !isWhole || amount > config.MaxConcurrent*config.One {
			return fmt.Errorf("%q counts requests in flight, so its limit is a whole number up to %d",
				o.Limit, config.MaxConcurrent)
		}
	case backend.SlidingLog:
		if amount > backend.MaxLogEntries*config.One {
			return fmt.Errorf("%q is a sliding_log, so its limit is at most %d", o.Limit, backend.MaxLogEntries)
		}
	}
	return nil
}
