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
	like        policy.Key // its id is a prefix
	plan        string
	group       string
	defaultPlan string // of the domain, unless calls name their plans
	planFrom    string // the entry by which they do
}

// planOf counts a consumer that names no plan as being on the default.
func (f *recordFilter) planOf(entry policy.Entry) string { return cmp.Or(entry.Plan, f.defaultPlan) }

func (f *recordFilter) chooses(entry policy.Entry) bool {
	return (f.plan == "" || f.plan == f.planOf(entry)) && (f.group == "" || f.group == entry.Group)
}

func (c collection) readFilter(r *http.Request) recordFilter {
	query := r.URL.Query()
	filter := recordFilter{like: c.key(r), plan: query.Get("plan"), group: query.Get("group")}
	filter.like.ID = query.Get("prefix")
	choice := c.planChoice(filter.like.Domain)
	filter.planFrom = choice.From
	if choice.From == "" {
		filter.defaultPlan = choice.Default
	}
	return filter
}

// readsRecords reports whether the filter looks into records, so that the table's order
// is of no help to it.
func (f *recordFilter) readsRecords() bool { return f.plan != "" || f.group != "" }

// A recordListing gathers one page of the records that a filter chooses.
type recordListing struct {
	filter recordFilter
	after  string
	size   int

	entries []policy.Entry
	next    string
	totals  *adminapi.RecordTotals // of all pages; nil unless they are wanted
}

// add takes the records in order, and reports whether it needs more.
func (l *recordListing) add(entry policy.Entry) bool {
	if !l.filter.chooses(entry) {
		return true
	}
	if entry.ID > l.after {
		if len(l.entries) < l.size {
			l.entries = append(l.entries, entry)
		} else {
			l.next = l.entries[l.size-1].ID
		}
	}
	if l.totals == nil {
		return l.next == ""
	}
	l.totals.Total++
	if entry.Plan == "" {
		l.totals.PlanFrom = l.filter.planFrom
	}
	l.totals.ByPlan[l.filter.planOf(entry)]++
	return true
}

// fill reads no more records than the listing needs.
func (a *api) fill(ctx context.Context, listing *recordListing) error {
	start := listing.after
	step := listing.size + 1 // the last one shows whether there is a next page
	if listing.totals != nil {
		start = ""
	}
	if listing.totals != nil || listing.filter.readsRecords() {
		step = maxPageSize
	}
	return a.scan(ctx, listing.filter.like, start, step, listing.add)
}

// wantsTotals is true by default only on the first page of a filter that reads records.
// Totals cost a pass over the whole domain, which such a filter may need anyway.
func wantsTotals(r *http.Request, listing *recordListing) bool {
	if asked := r.URL.Query().Get("totals"); asked != "" {
		return asked == "true"
	}
	return listing.filter.readsRecords() && listing.after == ""
}

func (c collection) list(w http.ResponseWriter, r *http.Request) error {
	size, err := pageSize(r)
	if err != nil {
		return err
	}
	listing := &recordListing{filter: c.readFilter(r), after: r.URL.Query().Get("after"), size: size}
	if wantsTotals(r, listing) {
		listing.totals = &adminapi.RecordTotals{ByPlan: map[string]int{}}
	}
	if err := c.fill(r.Context(), listing); err != nil {
		return err
	}
	if len(listing.entries) == 0 && listing.after == "" {
		if err := c.checkFilter(listing.filter); err != nil {
			return err
		}
	}

	var page adminapi.RecordPage
	page.Items = c.views(r, listing.entries...)
	page.Next = listing.next
	page.Totals = listing.totals
	if c.kind == policy.Group && page.Totals != nil && len(listing.entries) > 0 {
		page.Totals.Members = map[string]int{}
		for _, group := range listing.entries {
			page.Totals.Members[group.ID] = 0
		}
		if err := c.countMembers(r.Context(), listing.filter.like.Domain, page.Totals.Members); err != nil {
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

// checkFilter refuses a domain or a plan that the rules lack, so that a misspelt name is
// not taken for an empty list.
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
