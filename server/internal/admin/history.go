package admin

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
)

// A page of a usage report has the consumers of this many shards.
const shardsPerPage = 8

// steps are the choices that openapi.json gives.
var steps = map[string]history.Step{"hour": history.Hour, "day": history.Day}

// A historyQuery is what both routes of the history are asked.
type historyQuery struct {
	url.Values
	domain *history.Domain
	from   time.Time
	to     time.Time
}

func (a *api) readHistoryQuery(r *http.Request) (q historyQuery, err error) {
	q.Values = r.URL.Query()
	if q.from, err = q.time("from", time.Time{}); err != nil {
		return q, err
	}
	// By default the hour that begins at this very instant counts too.
	if q.to, err = q.time("to", a.History.Now().Add(time.Nanosecond)); err != nil {
		return q, err
	}
	// A from in the future is no fault by itself, only against a to that was given.
	if q.from.After(q.to) && q.Get("to") != "" {
		return q, invalid("from is after to")
	}
	domain, err := a.domain(r.PathValue("domain"))
	if err != nil {
		return q, err
	}
	q.domain = a.History.Domain(domain.Name)
	if q.domain == nil {
		return q, refuse(http.StatusNotFound, "no rule of the domain %q keeps history; add history: true to its plan", domain.Name)
	}
	return q, nil
}

func (q historyQuery) time(name string, byDefault time.Time) (time.Time, error) {
	text := q.Get(name)
	if text == "" {
		return byDefault, nil
	}
	// The + of a zone that was not escaped arrives as a space.
	t, ok := adminapi.ParseTime(strings.Replace(text, " ", "+", 1))
	if !ok {
		return t, invalid("%s must be a date such as 2027-01-31 or a time such as 2027-01-31T09:00:00Z, not %.40q", name, text)
	}
	return t, nil
}

func (a *api) consumerHistory(w http.ResponseWriter, r *http.Request) error {
	q, err := a.readHistoryQuery(r)
	if err != nil {
		return err
	}
	step := cmp.Or(q.Get("step"), "hour")
	key := policy.Key{Domain: r.PathValue("domain"), ID: r.PathValue("id")}
	if err := key.Validate(); err != nil {
		return invalid("%v", err)
	}
	periods, span, err := q.domain.Periods(r.Context(), key.ID, q.from, q.to, steps[step])
	if err != nil {
		return err
	}
	answer := adminapi.History{Span: viewOfSpan(span), Step: step, Items: []adminapi.Period{}}
	for _, period := range periods {
		answer.Items = append(answer.Items, adminapi.Period{Start: period.Start, Totals: totalsOf(&period.Usage)})
	}
	return respond(w, answer)
}

// usageReport answers with one page of every consumer's totals.
func (a *api) usageReport(w http.ResponseWriter, r *http.Request) error {
	err := a.respondWithTotals(w, r)
	if errors.Is(err, history.ErrSplitDay) {
		return invalid("%v", err)
	}
	return err
}

func (a *api) respondWithTotals(w http.ResponseWriter, r *http.Request) error {
	q, err := a.readHistoryQuery(r)
	if err != nil {
		return err
	}
	firstShard, err := numberOr(q.Get("after"), 0)
	if err != nil || !startsPage(firstShard) {
		return invalid("after must be the next of the page before")
	}
	span, err := q.domain.SpanOfTotals(q.from, q.to)
	if err != nil {
		return err
	}
	items, err := q.totalsOfPage(r.Context(), firstShard, span)
	if err != nil {
		return err
	}
	nextShard := firstShard + shardsPerPage
	answer := adminapi.UsageReportPage{Span: viewOfSpan(span), Progress: float64(nextShard) / history.Shards}
	answer.Items = items
	if nextShard < history.Shards {
		answer.Next = strconv.Itoa(nextShard)
		return respond(w, answer)
	}

	// The usage that was counted without its id ends the last page.
	pooled := new(history.Usage)
	err = q.domain.VisitPooled(r.Context(), span, func(p history.Portion) { pooled.Add(p.Usage) })
	if err != nil {
		return err
	}
	if !pooled.IsEmpty() {
		answer.Items = append(answer.Items, adminapi.ConsumerTotals{ID: history.PooledID, Totals: totalsOf(pooled)})
	}
	return respond(w, answer)
}

func startsPage(shard int) bool {
	return shard >= 0 && shard < history.Shards && shard%shardsPerPage == 0
}

// totalsOfPage reads a page's shards together. The ids are in order only within a shard.
func (q historyQuery) totalsOfPage(ctx context.Context, firstShard int, span history.Span) ([]adminapi.ConsumerTotals, error) {
	var shards [shardsPerPage]map[string]*history.Usage
	var reads errgroup.Group
	for i := range shards {
		shards[i] = map[string]*history.Usage{}
		reads.Go(func() error {
			return q.domain.VisitShard(ctx, firstShard+i, span, func(p history.Portion) {
				shards[i][p.ID] = cmp.Or(shards[i][p.ID], new(history.Usage))
				shards[i][p.ID].Add(p.Usage)
			})
		})
	}
	if err := reads.Wait(); err != nil {
		return nil, err
	}
	items := []adminapi.ConsumerTotals{}
	for _, totals := range shards {
		for _, id := range slices.Sorted(maps.Keys(totals)) {
			items = append(items, adminapi.ConsumerTotals{ID: id, Totals: totalsOf(totals[id])})
		}
	}
	return items, nil
}

func viewOfSpan(span history.Span) adminapi.Span {
	return adminapi.Span{From: span.From(), To: span.To()}
}

func totalsOf(u *history.Usage) adminapi.Totals {
	// Two limits' names can read the same, so figures are summed by their text.
	var merged history.Usage
	for _, f := range u.Figures {
		merged.Count(history.Name{Kind: f.Kind, Label: f.Name.String()}, f.Quantity)
	}
	figures := func(kind history.Kind) map[string]json.Number {
		byName := map[string]json.Number{}
		for _, f := range merged.Figures {
			if f.Kind == kind {
				byName[f.Label] = json.Number(f.Quantity.String())
			}
		}
		return byName
	}
	return adminapi.Totals{
		Allowed:       u.Allowed,
		Denied:        u.Denied,
		Requests:      json.Number(u.Requests.String()),
		Units:         figures(history.Units),
		Estimated:     figures(history.Estimated),
		DeniedBy:      figures(history.DeniedBy),
		OverLimit:     figures(history.OverLimit),
		RefusedProbes: cmp.Or(figures(history.RefusedProbes)[""], "0"),
	}
}
