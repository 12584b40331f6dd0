package admin

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
)

// groupHistoryTimeout is how long a group's history may wait for its turn and be read.
const groupHistoryTimeout = 2 * time.Minute

// steps are the choices that openapi.json gives.
var steps = map[string]history.Step{"hour": history.Hour, "day": history.Day}

// A historyQuery is what all routes of the history are asked.
type historyQuery struct {
	url.Values
	historyRules
	rules  *config.Domain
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
	q.rules = domain
	q.historyRules = readHistoryRules(domain, a.Decider.Answers.Shadow)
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
	return a.respondWithPeriods(w, r, (*history.Domain).Periods, history.ReadingOf)
}

// groupHistory reads the rows of the whole domain, so those who ask for it take turns.
func (a *api) groupHistory(w http.ResponseWriter, r *http.Request) error {
	allowLongAnswer(w, groupHistoryTimeout)
	ctx, cancel := context.WithTimeout(r.Context(), groupHistoryTimeout)
	defer cancel()
	select {
	case a.groupHistoryTurn <- struct{}{}:
		defer func() { <-a.groupHistoryTurn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	ofAll := func(_ string, span history.Span, step history.Step) history.Reading {
		return history.Reading{Span: span, Step: step, Shards: history.Shards}
	}
	return a.respondWithPeriods(w, r.WithContext(ctx), (*history.Domain).GroupPeriods, ofAll)
}

// A periodReader reads the history of a consumer, or of a group.
type periodReader func(d *history.Domain, ctx context.Context, id string, from, to time.Time, step history.Step) (
	[]history.Period, history.Span, error)

// A readingNamer says what a periodReader has read.
type readingNamer func(id string, span history.Span, step history.Step) history.Reading

func (a *api) respondWithPeriods(w http.ResponseWriter, r *http.Request, read periodReader, name readingNamer) error {
	q, err := a.readHistoryQuery(r)
	if err != nil {
		return err
	}
	step := cmp.Or(q.Get("step"), "hour")
	key := policy.Key{Domain: r.PathValue("domain"), ID: r.PathValue("id")}
	if err := key.Validate(); err != nil {
		return invalid("%v", err)
	}
	periods, span, err := read(q.domain, r.Context(), key.ID, q.from, q.to, steps[step])
	if err != nil {
		return err
	}
	answer := adminapi.History{Span: viewOfSpan(span), Step: step, Items: []adminapi.Period{}, Columns: q.columns.all()}
	answer.Gaps, err = q.gapsIn(r.Context(), name(key.ID, span, steps[step]))
	if err != nil {
		return err
	}
	for _, period := range periods {
		answer.Items = append(answer.Items, adminapi.Period{Start: period.Start, Totals: q.totalsOf(&period.Usage)})
	}
	return respond(w, answer)
}

func viewOfSpan(span history.Span) adminapi.Span {
	return adminapi.Span{From: span.From(), To: span.To()}
}

func (q historyQuery) totalsOf(u *history.Usage) adminapi.Totals {
	// Two limits' names can read the same, so figures are summed by their text.
	var merged history.Usage
	for _, meter := range q.settling {
		merged.Count(history.Name{Kind: history.Unsettled, Label: meter}, history.Whole(0))
	}
	for _, f := range u.Rounded().Figures {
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
		Unsettled:     figures(history.Unsettled),
	}
}
