package admin

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
)

// A page of a usage report has the consumers of this many shards.
const shardsPerPage = 8

// A report is what one request for a page of a usage report asks for.
type report struct {
	historyQuery
	records history.Policy
	now     time.Time

	span history.Span
	// cycles is nil unless the report is of the cycles that end on a date, which is then date.
	cycles *history.CyclesEnding
	date   time.Time
}

// usageReport answers with one page of every consumer's totals.
func (a *api) usageReport(w http.ResponseWriter, r *http.Request) error {
	err := a.respondWithTotals(w, r)
	if errors.Is(err, history.ErrSplitDay) || errors.Is(err, history.ErrLapsed) {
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
	rep := &report{historyQuery: q, records: history.Policy{Store: a.Policy}, now: a.History.Now()}
	if err := rep.chooseSpan(); err != nil {
		return err
	}
	items, err := rep.rowsOfPage(r.Context(), firstShard)
	if err != nil {
		return err
	}

	gaps, err := rep.gapsOfPage(r, firstShard)
	if err != nil {
		return err
	}
	nextShard := firstShard + shardsPerPage
	answer := adminapi.UsageReportPage{
		Span:     viewOfSpan(rep.span),
		Progress: float64(nextShard) / history.Shards,
		Columns:  q.columns.all(),
		Gaps:     gaps,
	}
	answer.Items = items
	if nextShard < history.Shards {
		answer.Next = strconv.Itoa(nextShard)
	}
	return respond(w, answer)
}

func startsPage(shard int) bool {
	return shard >= 0 && shard < history.Shards && shard%shardsPerPage == 0
}

// chooseSpan works out which hours to read.
func (rep *report) chooseSpan() (err error) {
	text := rep.Get("cycles_ending")
	if text == "" {
		rep.span, err = rep.domain.SpanOfTotals(rep.from, rep.to)
		return err
	}
	if rep.Get("from") != "" || rep.Get("to") != "" {
		return invalid("cycles_ending gives each row its own time, so it cannot go with from or to")
	}
	rep.date, err = time.Parse(time.DateOnly, text)
	if err != nil {
		return invalid("cycles_ending must be a date such as 2027-01-15, not %.40q", text)
	}
	cycles, err := rep.domain.CyclesEnding(rep.date)
	if err != nil {
		return err
	}
	rep.cycles = &cycles
	rep.span = cycles.Span
	// A consumer that has used nothing yet has no row to show that its cycle is still running.
	return rep.checkEnded(lastMidnight(rep.rules, rep.date))
}

// lastMidnight returns when a date has begun in UTC, and in every zone that a plan's months follow.
func lastMidnight(rules *config.Domain, date time.Time) time.Time {
	last := date
	for _, plan := range rules.Plans {
		for _, limit := range plan {
			if limit.Unit != config.Month || limit.Zone == nil {
				continue
			}
			midnight := time.Date(date.Year(), date.Month(), date.Day(), 0, 0, 0, 0, limit.Zone)
			if midnight.After(last) {
				last = midnight
			}
		}
	}
	return last
}

// checkEnded refuses a report whose date has come in UTC, while one of its cycles still runs in
// a zone further west. A daily job would take it for final, and never bill the last hours.
// A report for a later date is plainly a preview.
func (rep *report) checkEnded(end time.Time) error {
	isPreview := rep.date.After(rep.now)
	if isPreview || !end.After(rep.now) {
		return nil
	}
	return refuse(http.StatusConflict, "some cycles that end on %s run until %s, by their plan's calendar; ask again after that",
		rep.date.Format(time.DateOnly), end.UTC().Format(time.RFC3339))
}

// rowsOfPage reads a page's shards together. The ids are in order only within a shard.
func (rep *report) rowsOfPage(ctx context.Context, firstShard int) ([]adminapi.ConsumerTotals, error) {
	var shards [shardsPerPage][]adminapi.ConsumerTotals
	var reads errgroup.Group
	for i := range shards {
		reads.Go(func() (err error) {
			sums := rep.newSums()
			if err := rep.domain.VisitShard(ctx, firstShard+i, rep.span, sums.add); err != nil {
				return err
			}
			shards[i], err = sums.rows(ctx)
			return err
		})
	}
	if err := reads.Wait(); err != nil {
		return nil, err
	}
	items := append([]adminapi.ConsumerTotals{}, slices.Concat(shards[:]...)...)
	if firstShard+shardsPerPage < history.Shards {
		return items, nil
	}

	// The usage that was counted without its id ends the last page.
	sums := rep.newSums()
	if err := rep.domain.VisitPooled(ctx, rep.span, sums.add); err != nil {
		return nil, err
	}
	pooled, err := sums.rows(ctx)
	return append(items, pooled...), err
}
