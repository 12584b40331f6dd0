package rulediff

import (
	"slices"

	"github.com/tollgate-rls/tollgate/config"
)

// A Limit is a limit as one rule or plan applies it.
type Limit struct {
	*config.Limit
	Terms
	// Shared is set if several values count in one bucket, by share_threshold.
	Shared bool
	// Keys name the buckets that count a sample caller. If two versions of a limit have a
	// key in common, callers keep their usage.
	Keys []string
	// GroupKey names the bucket that counts that caller's group, if there is one.
	GroupKey string
	// Heritage, if set, is the key of another bucket whose usage the limit takes over. It
	// does so only if that bucket was counted with the same burst.
	Heritage string
}

// Terms are what a rule says about all of its limits.
type Terms struct {
	Cost   config.Amount // the units of each hit
	Shadow bool          // shadow_mode
	Quota  bool          // quota_mode

	reports string // the name of that meter
}

// TermsOf returns a node's terms. For nil it returns the defaults, under which the limits
// of a plan are compared.
func TermsOf(n *config.Node) Terms {
	if n == nil {
		return Terms{Cost: config.One}
	}
	terms := Terms{Cost: n.Cost, Shadow: n.Shadow, Quota: n.Quota}
	if n.Reports != nil {
		terms.reports = n.Reports.Name
	}
	return terms
}

func (l *Limit) sharesBucketWith(other *Limit) bool {
	return slices.ContainsFunc(l.Keys, func(key string) bool { return slices.Contains(other.Keys, key) })
}

// inheritsFrom reports whether the limit takes over the usage of an earlier one's bucket.
func (l *Limit) inheritsFrom(earlier *Limit) bool {
	return slices.Contains(earlier.Keys, l.Heritage) && earlier.Burst == l.Burst
}

// countsUsage is false of a limit that allows every call, or denies every call.
func (l *Limit) countsUsage() bool { return !l.Unlimited && l.Amount != 0 }

func (l *Limit) countsPlaces() bool { return l.Lease > 0 }

// restartOf says whose usage is left behind when one version of a limit follows another.
func restartOf(before, after *Limit) Restart {
	if !before.countsUsage() || !after.countsUsage() {
		return ""
	}
	callersKeepUsage := after.sharesBucketWith(before) || after.inheritsFrom(before)
	switch {
	case callersKeepUsage && before.GroupKey == after.GroupKey:
		return ""
	case callersKeepUsage:
		return Groups
	case after.GroupKey != "":
		return Consumers
	}
	return Callers
}

func meterName(l *config.Limit) string {
	if l.Meter == nil {
		return ""
	}
	return l.Meter.Name
}
