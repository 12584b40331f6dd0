package notices

import (
	"log/slog"
	"sync/atomic"

	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

// A SurgeLog is an observer that logs when max_acceleration refuses calls, at
// most every few seconds.
type SurgeLog struct {
	log        *slog.Logger
	quietUntil atomic.Int64
}

// NewSurgeLog returns a SurgeLog that writes to log.
func NewSurgeLog(log *slog.Logger) *SurgeLog { return &SurgeLog{log: log} }

// Observe implements decision.Observer.
func (l *SurgeLog) Observe(d *decision.Decision) {
	const quietSeconds = 5
	for i := 0; d.Err == nil && i < len(d.Checks); i++ {
		c := &d.Checks[i]
		if !c.Result.Surging {
			continue
		}
		if until, now := l.quietUntil.Load(), d.Started.Unix(); now >= until && l.quietUntil.CompareAndSwap(until, now+quietSeconds) {
			l.log.Warn("calls are rising faster than max_acceleration",
				"domain", d.DomainName(), "rule", d.RuleName(c.Item), "limit", c.Limit.Label, "action", c.Outcome())
		}
	}
}
