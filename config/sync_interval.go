package config

import (
	"cmp"
	"math"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// Between two syncs, a replica does not know what the others have counted. So an estimated
// limit is only as good as the number of syncs that its period holds.
const (
	// With fewer syncs in a period than this, the simulated error passes 5%.
	accurateSyncsInPeriod = 50
	// With fewer than this it passes 15%, and the limit is refused.
	leastSyncsInPeriod = 10

	defaultSyncInterval = 100 * time.Millisecond
)

// SyncIntervalFor returns how often replicas must exchange their counts under some rules,
// or 0 if no limit is estimated. Unless SyncInterval is set, it suits the shortest period.
func (o RuleOptions) SyncIntervalFor(rules *Rules) (interval time.Duration) {
	for _, domain := range rules.Domains {
		for limit := range domain.Limits() {
			if limit.Algorithm != backend.Estimated {
				continue
			}
			if o.SyncInterval != 0 {
				return o.SyncInterval
			}
			soFar := cmp.Or(interval, defaultSyncInterval)
			interval = min(soFar, limit.Period()/accurateSyncsInPeriod)
		}
	}
	return interval
}

// checkSyncInterval reports an estimated limit whose period is too short for the interval
// that is set. If none is set it finds nothing, since SyncIntervalFor then suits the limit.
func (s *scope) checkSyncInterval(l *Limit, v yamlfile.Value) {
	shortestPeriod := leastSyncsInPeriod * s.SyncInterval
	if l.Period() < shortestPeriod {
		v.Faultf("consistency: estimated needs a period of at least %v, which is %d times --sync-interval; "+
			"lengthen the period, shorten the interval or count exactly",
			shortestPeriod, leastSyncsInPeriod)
		return
	}
	if l.Period() < accurateSyncsInPeriod*s.SyncInterval {
		// The simulation's error is one and a half intervals' worth of the limit, or more
		// if replicas' counts arrive late.
		const percentOfInterval = 150
		percent := math.Ceil(percentOfInterval * s.SyncInterval.Seconds() / l.Period().Seconds())
		v.Warnf("with --sync-interval %v, expect this estimated limit to admit about %.0f%% more or less than it says, "+
			"and less still for a period after a sudden rise",
			s.SyncInterval, percent)
	}
}
