package admin

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/state/policyscan"
)

const (
	maxCensus    = 200_000
	censusAtOnce = 16
)

// A planLimit names a limit of a plan.
type planLimit struct{ plan, limit string }

// A groupLimit names a group's bucket, which all its members show.
type groupLimit struct{ group, limit string }

// An overCensus counts the consumers and groups of one domain that proposed rules would leave
// with no room. It has the decision path look at each consumer's real buckets under those rules,
// so overrides, billing cycles and usage that restarts all count as they would after a reload.
type overCensus struct {
	*api
	domain string
	// The two have the same stores, and differ in their rules.
	current, proposed *decision.Decider
	checked           int

	// mu guards what follows.
	mu     sync.Mutex
	counts map[planLimit]adminapi.OverCount
	groups map[groupLimit]bool // those that are counted
	// tightened are reported even if nobody is newly over them.
	tightened []planLimit
}

func (a *api) newOverCensus(current, proposed *descriptors.Index, domain string, tightened []planLimit) *overCensus {
	census := &overCensus{
		api:       a,
		domain:    domain,
		current:   a.deciderFor(current),
		proposed:  a.deciderFor(proposed),
		counts:    map[planLimit]adminapi.OverCount{},
		groups:    map[groupLimit]bool{},
		tightened: tightened,
	}
	for _, name := range tightened {
		census.counts[name] = adminapi.OverCount{}
	}
	return census
}

// deciderFor returns a Decider that looks at this replica's buckets under some rules.
func (a *api) deciderFor(index *descriptors.Index) *decision.Decider {
	options := a.Decider.Options
	// The log must not say that a plan has gone while that is only proposed.
	options.PlanMissing = func(string, string) {}
	decider := decision.New(options)
	decider.SetRules(index)
	return decider
}

// take counts, and puts the result in found.
func (c *overCensus) take(ctx context.Context, found *adminapi.DomainPreview) error {
	isWhole, err := c.visitAll(ctx)
	if err != nil && !isOutOfTime(ctx, err) {
		return err
	}
	found.Checked = &c.checked
	for name, count := range c.counts {
		if count.Newly > 0 || slices.Contains(c.tightened, name) {
			count.Plan = name.plan
			count.Limit = name.limit
			found.Over = append(found.Over, count)
		}
	}
	slices.SortFunc(found.Over, func(a, b adminapi.OverCount) int {
		return cmp.Or(cmp.Compare(a.Plan, b.Plan), cmp.Compare(a.Limit, b.Limit))
	})
	if !isWhole {
		found.Notes = append(found.Notes, fmt.Sprintf("only %d consumers could be checked, so more may be over", c.checked))
	}
	choice := c.proposed.Rules().PlanChoice(c.domain)
	if choice.Default != "" || choice.From != "" {
		found.Notes = append(found.Notes, "of the consumers without a record, only those that this replica has lately seen are checked")
	}
	return nil
}

// visitAll starts with the consumers that have called lately, who are the likeliest to be over,
// and goes on to the registered. It reports false if it left some out.
func (c *overCensus) visitAll(ctx context.Context) (isWhole bool, _ error) {
	recent := map[string]bool{}
	for id := range c.Reporter.Recent.Consumers(c.domain) {
		recent[id] = true
	}
	for ids := range slices.Chunk(slices.Collect(maps.Keys(recent)), maxPageSize) {
		if err := c.visitSome(ctx, ids); err != nil {
			return false, err
		}
	}

	scan := policyscan.Scan{Store: c.Policy, Like: policy.Key{Kind: policy.Consumer, Domain: c.domain}, PageSize: maxPageSize}
	for page, err := range scan.Pages(ctx) {
		if err != nil {
			return false, err
		}
		var ids []string
		for _, entry := range page {
			if !recent[entry.ID] {
				ids = append(ids, entry.ID)
			}
		}
		if len(ids) > 0 && c.checked >= maxCensus {
			return false, nil
		}
		if err := c.visitSome(ctx, ids); err != nil {
			return false, err
		}
	}
	return true, nil
}

func (c *overCensus) visitSome(ctx context.Context, ids []string) error {
	entries := make([]policy.Entry, len(ids))
	for i, id := range ids {
		entries[i].Key = policy.Key{Kind: policy.Consumer, Domain: c.domain, ID: id}
	}
	c.Policy.Resolve(entries, c.Decider.PolicyTimeout) // one fetch, rather than one each

	reads, ctx := errgroup.WithContext(ctx)
	reads.SetLimit(censusAtOnce)
	for _, id := range ids {
		reads.Go(func() error { return c.visit(ctx, id) })
	}
	if err := reads.Wait(); err != nil {
		return err
	}
	c.checked += len(ids)
	c.giveWay()
	return nil
}

func (c *overCensus) visit(ctx context.Context, id string) error {
	over, err := c.spentLimits(ctx, c.proposed, id)
	if err != nil || len(over) == 0 {
		return err
	}
	overToday, err := c.spentLimits(ctx, c.current, id)
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, spent := range over {
		c.count(spent, !slices.ContainsFunc(overToday, spent.isNoWorseThan))
	}
	return nil
}

// count is called with the lock held.
func (c *overCensus) count(spent spentLimit, isNew bool) {
	count := c.counts[spent.planLimit]
	if spent.group == "" {
		count.Consumers++
	} else {
		bucket := groupLimit{group: spent.group, limit: spent.limit}
		if c.groups[bucket] {
			return
		}
		c.groups[bucket] = true
		count.Groups++
	}
	if isNew {
		count.Newly++
	}
	c.counts[spent.planLimit] = count
}

// A spentLimit is a limit of a plan that has no room for a consumer.
type spentLimit struct {
	planLimit
	// group is empty if the plan is the consumer's own.
	group    string
	enforced bool
}

// isNoWorseThan reports whether the holder is stopped just as much by an earlier version of the limit.
func (s spentLimit) isNoWorseThan(earlier spentLimit) bool {
	return s.limit == earlier.limit && s.group == earlier.group && (earlier.enforced || !s.enforced)
}

// spentLimits looks at a consumer's buckets under a decider's rules, and charges nothing.
func (c *overCensus) spentLimits(ctx context.Context, decider *decision.Decider, id string) (all []spentLimit, _ error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	d := new(decision.Decision)
	usesPlans, err := d.MatchConsumer(decider.Rules(), &d.Call, c.domain, id, nil)
	if err != nil || !usesPlans {
		return nil, err
	}
	d.KeepSkipped = true
	d.Items[0].Consumer.LastPlan = c.Reporter.Recent.LastPlan(c.domain, id)
	if err := decider.Inspect(ctx, d, nil); err != nil {
		return nil, err
	}
	consumer := &d.Items[0].Consumer
	for _, check := range d.Checks {
		// A ban denies whatever the bucket holds.
		if !check.Result.Denied || check.Mirror || check.Refusal == descriptors.Banned {
			continue
		}
		spent := spentLimit{enforced: check.Enforced()}
		spent.limit = check.Limit.Name
		spent.plan = consumer.AppliedPlan
		if check.Holder == descriptors.Group {
			spent.plan = consumer.GroupPlan
			spent.group = consumer.Group
		}
		all = append(all, spent)
	}
	return all, nil
}
