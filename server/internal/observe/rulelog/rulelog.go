// Package rulelog tells the operator what new rules have done: what changed, and which
// domains, plans and overrides are gone. It only logs, and never refuses rules. However large
// the rules are, it spells out only a few of their changes, and counts the rest.
package rulelog

import (
	"context"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/rulediff"
	"github.com/tollgate-rls/tollgate/internal/usertext"
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
	"github.com/tollgate-rls/tollgate/server/internal/ruleneeds"
)

// MaxChanges is how many of a reload's changes are spelt out.
const MaxChanges = 10

const maxChangeSize = 500

// A Logger logs each load of rules.
type Logger struct {
	Log *slog.Logger
	// Policy has the consumers and groups, which may be on a plan that has gone.
	Policy *policy.Store
	// Budget, if set, has the counting of those give way to calls.
	Budget yamlfile.Budget
	// Go runs work in the background, until the server stops.
	Go func(work func(context.Context))
	// HasWebhook says whether there is anywhere to send notifications.
	HasWebhook bool

	// counting makes the counts of overrides take turns, and waitingCounts is how many there are.
	counting      sync.Mutex
	waitingCounts atomic.Int32
}

// WarnOfLostDomains names the domains whose calls will all pass under the new rules.
// before is nil at the first load.
func (l *Logger) WarnOfLostDomains(before *descriptors.Index, rules *config.Rules) {
	if before == nil {
		return
	}
	kept := map[string]bool{}
	for _, domain := range rules.Domains {
		kept[domain.Name] = true
	}
	for _, domain := range before.Rules.Domains {
		if !kept[domain.Name] {
			l.Log.Warn("a domain has left the rules, so its calls are no longer limited", "domain", domain.Name)
		}
	}
}

// Loaded describes rules that are already in force. before is nil at the first load.
func (l *Logger) Loaded(before, after *descriptors.Index) {
	rules := after.Rules
	for _, warning := range rules.Warnings {
		l.Log.Warn("check this rule", "warning", warning)
	}
	if !l.HasWebhook && ruleneeds.Notifications(rules) {
		l.Log.Warn("a limit has notify: true or notify_at, but there is no --notify-url to post to")
	}
	l.Log.Info("rules loaded", "domains", len(rules.Domains), "limits", countLimits(rules))
	if before != nil {
		l.logChanges(before, after)
		l.warnOfOverrides(before, after)
	}
}

func countLimits(rules *config.Rules) (count int) {
	for _, domain := range rules.Domains {
		for range domain.Limits() {
			count++
		}
	}
	return count
}

func (l *Logger) logChanges(before, after *descriptors.Index) {
	var tally rulediff.Tally
	changes := 0
	lostPlans := map[string][]string{} // by domain
	after.Diff(before, func(change rulediff.Change) {
		tally.Add(change)
		if change.Kind == rulediff.Vanishes && change.Plan != "" {
			lostPlans[change.Domain] = append(lostPlans[change.Domain], change.Plan)
		}
		changes++
		if changes <= MaxChanges {
			l.Log.Info("a rule changed", "change", change.Kind.String(), "what", clip(change.String()))
		}
	})
	l.Log.Info("the new rules against the old", "changes", tally.String())
	if len(lostPlans) > 0 {
		// This reads all of a domain's records, so a reload does not wait for it.
		l.Go(func(ctx context.Context) { l.warnOfLostPlans(ctx, lostPlans) })
	}
}

// clip shortens the words for a change. That may leave half a character, which is dropped.
func clip(text string) string {
	return strings.ToValidUTF8(usertext.Clip(text, maxChangeSize), "")
}
