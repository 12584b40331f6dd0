package rulelog

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/internal/bounded"
	"github.com/tollgate-rls/tollgate/server/internal/state/policyscan"
)

const (
	pageSize    = 500
	pageTimeout = 10 * time.Second

	maxMissingPlanWarnings = 100
)

// warnOfLostPlans takes each domain's vanished plans, sorted, and says how many were on them.
func (l *Logger) warnOfLostPlans(ctx context.Context, lost map[string][]string) {
	for _, domain := range slices.Sorted(maps.Keys(lost)) {
		plans := lost[domain]
		named := plans[:min(len(plans), MaxChanges)]
		log := l.Log.With("domain", domain, "plans", strings.Join(named, ","))
		consumers, err := l.countOnPlans(ctx, policy.Key{Kind: policy.Consumer, Domain: domain}, plans)
		groups := 0
		if err == nil {
			groups, err = l.countOnPlans(ctx, policy.Key{Kind: policy.Group, Domain: domain}, plans)
		}
		switch {
		case ctx.Err() != nil:
			return // the server is stopping, which is no fault to warn of
		case err != nil:
			log.Warn("plans have left the rules, and those who were on them cannot be counted", "error", err)
		case consumers+groups > 0:
			log.Warn("consumers or groups have lost their plan", "consumers", consumers, "groups", groups)
		default:
			log.Info("plans have left the rules, and nobody was on them")
		}
	}
}

func (l *Logger) countOnPlans(ctx context.Context, like policy.Key, sortedPlans []string) (count int, _ error) {
	scan := policyscan.Scan{Store: l.Policy, Like: like, PageSize: pageSize, PageTimeout: pageTimeout}
	for page, err := range scan.Pages(ctx) {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return count, err
		}
		for _, entry := range page {
			if _, found := slices.BinarySearch(sortedPlans, entry.Plan); found {
				count++
			}
		}
		l.pause()
	}
	return count, nil
}

// MissingPlans warns when a call meets a record whose plan the rules lack. Every call of
// that consumer does, so it warns once for each plan and rule set, and of at most
// maxMissingPlanWarnings plans.
type MissingPlans struct {
	Log    *slog.Logger
	warned atomic.Pointer[bounded.Table[planName, sync.Once]]
}

type planName struct{ domain, plan string }

// Reset must be called before each rule set comes into force, the first too.
func (m *MissingPlans) Reset() {
	m.warned.Store(bounded.NewTable[planName, sync.Once](maxMissingPlanWarnings))
}

// Warn is safe for concurrent use.
func (m *MissingPlans) Warn(domain, plan string) {
	once := m.warned.Load().Get(planName{domain, plan})
	if once == nil {
		return // the table is full
	}
	once.Do(func() {
		m.Log.Warn("a plan in use is not in the rules; its consumers get the default, and its groups no limit",
			"domain", domain, "plan", plan)
	})
}
