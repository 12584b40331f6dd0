// Package ruleneeds says which of the server's optional work a rule set calls for, so that
// a feature which no rule uses costs nothing.
package ruleneeds

import (
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// Plans reports whether any domain has plans, and so can have consumers and groups on them.
func Plans(rules *config.Rules) bool {
	return slices.ContainsFunc(rules.Domains, func(domain *config.Domain) bool { return len(domain.Plans) > 0 })
}

// Bans reports whether any limit bans callers.
func Bans(rules *config.Rules) bool {
	return anyLimit(rules, func(limit *config.Limit) bool { return limit.OnExceeded.Ban != nil })
}

// Notifications reports whether any limit posts to the webhook.
func Notifications(rules *config.Rules) bool {
	return anyLimit(rules, func(limit *config.Limit) bool { return limit.OnExceeded.Notify || len(limit.NotifyAt) > 0 })
}

// Learning reports whether any calls depend on earlier settlements.
func Learning(rules *config.Rules) bool {
	return anyLimit(rules, func(limit *config.Limit) bool {
		return limit.Meter != nil && (limit.Meter.LearnBy != nil || limit.MaxGrowth != nil)
	})
}

// ReplicaCount reports whether a replica may have to know its share of a limit. The defaults
// count even if no rule takes them, since a call can bring a limit of its own.
func ReplicaCount(rules *config.Rules, defaults config.RuleOptions) bool {
	if defaults.OnStoreError == backend.FailLocal {
		return true
	}
	return anyLimit(rules, func(limit *config.Limit) bool {
		return !limit.Unlimited && (limit.OnStoreError == backend.FailLocal || limit.Algorithm == backend.Estimated)
	})
}

// Scripts reports whether the rules need more of Redis than envoyproxy/ratelimit's counters.
// It errs towards no, since a script works without notice, only one key at a time.
func Scripts(rules *config.Rules, defaults config.RuleOptions) bool {
	if defaults.Algorithm != backend.FixedWindow || Plans(rules) {
		return true
	}
	return slices.ContainsFunc(rules.Domains, func(domain *config.Domain) bool {
		return slices.ContainsFunc(domain.Nodes, nodeNeedsScripts)
	})
}

func nodeNeedsScripts(node *config.Node) bool {
	return len(node.Limits) > 1 ||
		slices.ContainsFunc(node.Limits, limitNeedsScripts) ||
		slices.ContainsFunc(node.Children, nodeNeedsScripts)
}

func limitNeedsScripts(limit *config.Limit) bool {
	if limit.Unlimited {
		return false
	}
	return limit.Algorithm != backend.FixedWindow ||
		limit.Meter != nil ||
		limit.Per != nil ||
		len(limit.NotifyAt) > 0 ||
		limit.AccelerationRate > 0 ||
		limit.OnExceeded.Ban != nil
}

func anyLimit(rules *config.Rules, is func(*config.Limit) bool) bool {
	for _, domain := range rules.Domains {
		for limit := range domain.Limits() {
			if is(limit) {
				return true
			}
		}
	}
	return false
}
