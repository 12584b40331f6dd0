package admin

import (
	"cmp"
	"context"
	"net/http"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/server/internal/state/policyscan"
)

// A recordFilter chooses among the records of a domain. An empty part chooses all.
type recordFilter struct {
	like        policy.Key
	plan, group string
	defaultPlan string
}

// planOf counts a consumer that names no plan as being on the default.
func (f *recordFilter) planOf(entry policy.Entry) string { return cmp.Or(entry.Plan, f.defaultPlan) }

func (f *recordFilter) chooses(entry policy.Entry) bool {
	return (f.plan == "" || f.plan == f.planOf(entry)) && (f.group == "" || f.group == entry.Group)
}

func (c collection) list(w http.ResponseWriter, r *http.Request) error {
	size, err := pageSize(r)
	if err != nil {
		return err
	}
	query := r.URL.Query()
	filter := recordFilter{like: c.key(r), plan: query.Get("plan"), group: query.Get("group")}
	filter.like.ID = query.Get("prefix")
	if index := c.Decider.Rules(); index != nil && index.PlanChoice(filter.like.Domain) != nil {
		filter.defaultPlan = index.PlanChoice(filter.like.Domain).Default
	}
	after, filtered := query.Get("after"), filter.plan != "" || filter.group != ""

	var page adminapi.RecordPage
	start, step := after, size+1
	if query.Get("totals") == "true" || query.Get("totals") == "" && filtered && after == "" {
		page.Totals, start = &adminapi.RecordTotals{ByPlan: map[string]int{}}, ""
	}
	if page.Totals != nil || filtered {
		step = maxPageSize
	}
	var entries []policy.Entry
	err = c.scan(r.Context(), filter.like, start, step, func(entry policy.Entry) bool {
		if !filter.chooses(entry) {
			return true
		}
		if entry.ID > after && len(entries) == size {
			page.Next = entries[size-1].ID
		} else if entry.ID > after {
			entries = append(entries, entry)
		}
		if page.Totals == nil {
			return page.Next == ""
		}
		page.Totals.Total++
		page.Totals.ByPlan[filter.planOf(entry)]++
		return true
	})
	if err == nil && len(entries) == 0 && after == "" {
		err = c.checkFilter(filter)
	}
	if err != nil {
		return err
	}
	if page.Items = c.views(r, entries...); c.kind == policy.Group && page.Totals != nil && len(entries) > 0 {
		page.Totals.Members = map[string]int{}
		for _, group := range entries {
			page.Totals.Members[group.ID] = 0
		}
		if err := c.countMembers(r.Context(), filter.like.Domain, page.Totals.Members); err != nil {
			return err
		}
	}
	position, err := c.position(r.Context())
	if err != nil {
		return err
	}
	page.PolicyLost = position.Lost
	return respond(w, page)
}

// checkFilter tells a slip of the pen from an empty list.
func (a *api) checkFilter(filter recordFilter) error {
	domain, err := a.domain(filter.like.Domain)
	if err != nil {
		return err
	}
	return checkPlan(domain, filter.plan)
}

// scan visits, by id, the records behind after whose ids start with like's, until visit
// returns false. It holds a step of them at a time.
func (a *api) scan(ctx context.Context, like policy.Key, after string, step int, visit func(policy.Entry) bool) error {
	scan := policyscan.Scan{Store: a.Policy, Like: like, AfterID: after, PageSize: step}
	for page, err := range scan.Pages(ctx) {
		// Not every table heeds the context, and a caller who has gone needs no more pages.
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		for _, entry := range page {
			if !visit(entry) {
				return nil
			}
		}
	}
	return nil
}

// countMembers counts the consumers of each group that is a key of members.
func (a *api) countMembers(ctx context.Context, domain string, members map[string]int) error {
	return a.scan(ctx, policy.Key{Kind: policy.Consumer, Domain: domain}, "", maxPageSize, func(entry policy.Entry) bool {
		if count, wanted := members[entry.Group]; wanted {
			members[entry.Group] = count + 1
		}
		return true
	})
}
