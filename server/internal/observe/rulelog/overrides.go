package rulelog

import (
	"context"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/override"
	"github.com/tollgate-rls/tollgate/server/internal/state/policyscan"
)

// maxWaitingCounts bounds the reloads whose counts are under way or waiting, since each holds
// on to two versions of the rules.
const maxWaitingCounts = 4

// A domainChange is a change of one domain's rules that may affect overrides.
type domainChange struct {
	domain string
	override.RuleChange
}

// warnOfOverrides names at once the limits whose overrides the new rules void or redefine. It
// then counts their holders in the background, since that reads all of a domain's records.
func (l *Logger) warnOfOverrides(before, after *descriptors.Index) {
	var changes []domainChange
	named := 0
	for _, domain := range after.Rules.Domains {
		earlier := before.Domain(domain.Name)
		if earlier == nil {
			continue
		}
		change := override.NewRuleChange(earlier, domain)
		warnings := change.Warnings()
		if len(warnings) > 0 {
			changes = append(changes, domainChange{domain: domain.Name, RuleChange: change})
		}
		for _, warning := range warnings[:min(len(warnings), MaxChanges-named)] {
			named++
			l.Log.Warn("the new rules change what overrides do", "what", clip(warning))
		}
	}
	if len(changes) == 0 {
		return
	}
	if l.waitingCounts.Add(1) > maxWaitingCounts {
		l.waitingCounts.Add(-1)
		l.Log.Warn("those whose overrides have changed are not counted, since the counts of earlier reloads are still under way")
		return
	}
	l.Go(func(ctx context.Context) {
		defer l.waitingCounts.Add(-1)
		l.counting.Lock()
		defer l.counting.Unlock()
		for _, change := range changes {
			l.logToll(ctx, change)
		}
	})
}

func (l *Logger) logToll(ctx context.Context, change domainChange) {
	scan := policyscan.Scan{Store: l.Policy, Like: policy.Key{Domain: change.domain}, PageSize: pageSize, PageTimeout: pageTimeout}
	toll, err := scan.Toll(ctx, change.RuleChange, time.Now(), l.pause)
	log := l.Log.With("domain", change.domain)
	switch {
	case ctx.Err() != nil:
		// The server is stopping, which is no fault to warn of.
	case err != nil:
		log.Warn("those whose overrides have changed cannot be counted", "error", err)
	case toll == override.Toll{}:
		log.Info("nobody had an override that the new rules change")
	default:
		log.Warn("consumers or groups have overrides that no longer do what they did",
			"voided", toll.Voided, "reinstated", toll.Reinstated, "redefined", toll.Redefined)
	}
}

// pause gives way to calls.
func (l *Logger) pause() {
	if l.Budget != nil {
		l.Budget.Pause()
	}
}
