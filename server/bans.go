package server

import (
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/bans"
	"github.com/tollgate-rls/tollgate/server/internal/observe/notices"
	"github.com/tollgate-rls/tollgate/server/internal/state/banlist"
)

func (s *server) openBans(shared banlist.Shared) {
	s.bans = banlist.New(banlist.Options{
		Shared: shared, Now: s.clock().Now,
		Overflowed: func() { s.metrics.Overflows.Add("bans") }, Failed: func() { s.metrics.StoreErrors.Add("sync") },
	})
	s.run(s.bans.Run)
	s.metrics.Gauge("bans.in.force", "Buckets that are banned now, on all replicas.", func() int64 { return int64(len(s.bans.InForce())) })
}

// announceBans returns what is told of each ban that this replica makes. notifier may be nil.
func (s *server) announceBans(notifier *notices.Notifier) func(*bans.Ban, *config.Limit) {
	const quietSeconds = 5
	var made, quietUntil atomic.Int64
	s.metrics.Total("bans", "Bans that this replica made.", made.Load)
	return func(ban *bans.Ban, limit *config.Limit) {
		if made.Add(1); notifier != nil {
			notifier.Banned(ban, limit)
		}
		if until, now := quietUntil.Load(), s.clock().Now().Unix(); now >= until && quietUntil.CompareAndSwap(until, now+quietSeconds) {
			s.log.Info("a bucket is banned", "domain", ban.Domain, "rule", ban.Rule, "limit", ban.Limit, "id", ban.Bucket,
				"for", time.Duration(ban.Until-ban.Since)*time.Microsecond)
		}
	}
}

func hasBans(domain *config.Domain) bool {
	for limit := range domain.Limits() {
		if limit.OnExceeded.Ban != nil {
			return true
		}
	}
	return false
}
