package server

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/rulediff"
	"github.com/tollgate-rls/tollgate/internal/usertext"
	"github.com/tollgate-rls/tollgate/server/internal/state/policyscan"
)

// maxLoggedChanges is how many of a reload's changes are spelt out. The rest are counted.
const maxLoggedChanges, maxLoggedChangeSize = 10, 500

// logChanges says in brief what a reload did. The new rules are already in force.
func (s *server) logChanges(before, after *descriptors.Index) {
	if before == nil {
		return
	}
	var tally rulediff.Tally
	logged, lost := 0, map[string][]string{}
	after.Diff(before, func(change rulediff.Change) {
		if tally.Add(change); change.Kind == rulediff.Vanishes && change.Plan != "" {
			lost[change.Domain] = append(lost[change.Domain], change.Plan)
		}
		if logged++; logged <= maxLoggedChanges {
			text := change.String()
			s.log.Info("a rule changed", "change", change.Kind.String(), "what", strings.ToValidUTF8(usertext.Clip(text, maxLoggedChangeSize), ""))
		}
	})
	s.log.Info("the new rules against the old", "changes", tally.String())
	if len(lost) > 0 {
		s.run(func(ctx context.Context) { s.warnOfLostPlans(ctx, lost) })
	}
}

// warnOfLostPlans takes each domain's vanished plans, sorted. It reads all of the
// domain's records, so a reload does not wait for it.
func (s *server) warnOfLostPlans(ctx context.Context, lost map[string][]string) {
	for _, domain := range slices.Sorted(maps.Keys(lost)) {
		plans := lost[domain]
		log := s.log.With("domain", domain, "plans", strings.Join(plans[:min(len(plans), maxLoggedChanges)], ","))
		consumers, err := s.countOnPlans(ctx, policy.Key{Kind: policy.Consumer, Domain: domain}, plans)
		groups := 0
		if err == nil {
			groups, err = s.countOnPlans(ctx, policy.Key{Kind: policy.Group, Domain: domain}, plans)
		}
		switch {
		case ctx.Err() != nil:
			return
		case err != nil:
			log.Warn("plans have left the rules, and those who were on them cannot be counted", "error", err)
		case consumers+groups > 0:
			log.Warn("consumers or groups have lost their plan", "consumers", consumers, "groups", groups)
		default:
			log.Info("plans have left the rules, and nobody was on them")
		}
	}
}

func (s *server) countOnPlans(ctx context.Context, like policy.Key, plans []string) (count int, _ error) {
	const pageSize, pageTimeout = 500, 10 * time.Second
	scan := policyscan.Scan{Store: s.policy, Like: like, PageSize: pageSize, PageTimeout: pageTimeout}
	for page, err := range scan.Pages(ctx) {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return count, err
		}
		for _, entry := range page {
			if _, found := slices.BinarySearch(plans, entry.Plan); found {
				count++
			}
		}
		if s.Budget != nil {
			s.Budget.Pause()
		}
	}
	return count, nil
}
