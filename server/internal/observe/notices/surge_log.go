package notices

import (
	"log/slog"

	"time"

	"github.com/tollgate-rls/tollgate/internal/bounded"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

// A SurgeLog is an observer that logs when max_acceleration refuses calls, at
// most every few seconds.
type SurgeLog struct {
	log     *slog.Logger
	warning bounded.Sometimes
}

// NewSurgeLog returns a SurgeLog that writes to log.
func NewSurgeLog(log *slog.Logger) *SurgeLog { return &SurgeLog{log: log} }

// Observe implements decision.Observer.
func (l *SurgeLog) Observe(d *decision.Decision) {
	const warnInterval = 5 * time.Second
	if d.Err != nil {
		return
	}
	for i := range d.Checks {
		c := &d.Checks[i]
		if !c.Result.Surging {
			continue
		}
		if l.warning.IsDue(d.Started, warnInterval) {
			l.log.Warn("calls are rising faster than max_acceleration",
				"domain", d.DomainName(), "rule", d.RuleName(c.Item), "limit", c.Limit.Label, "action", c.Outcome())
		}
	}
}
