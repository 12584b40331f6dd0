package admin

import (
	"context"
	"net/http"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
)

// maxGapsInError is how many gaps a refusal spells out.
const maxGapsInError = 3

// gapsIn returns what a reading that has just been made may lack.
func (q historyQuery) gapsIn(ctx context.Context, reading history.Reading) ([]adminapi.Gap, error) {
	gaps, err := q.domain.GapsIn(ctx, reading)
	var views []adminapi.Gap
	for _, gap := range gaps {
		views = append(views, adminapi.Gap{Span: adminapi.Span{From: gap.From, To: gap.To}, Cause: gap.Cause})
	}
	return views, err
}

// gapsOfPage refuses a page that may lack usage, unless a partial report is asked for.
func (rep *report) gapsOfPage(r *http.Request, firstShard int) ([]adminapi.Gap, error) {
	reading := history.Reading{Span: rep.span, Step: history.Day, FirstShard: firstShard, Shards: shardsPerPage}
	if firstShard+shardsPerPage == history.Shards {
		// The last page has the pooled usage of every shard.
		reading.FirstShard = 0
		reading.Shards = history.Shards
	}
	gaps, err := rep.gapsIn(r.Context(), reading)
	if err != nil || len(gaps) == 0 || isTrue(r, "partial") {
		return gaps, err
	}
	var texts []string
	for _, gap := range gaps[:min(len(gaps), maxGapsInError)] {
		texts = append(texts, gap.String())
	}
	if len(gaps) > maxGapsInError {
		texts = append(texts, "and more")
	}
	return nil, refuse(http.StatusConflict, "%s: %s; ask for a partial report", adminapi.IncompleteReport, strings.Join(texts, "; "))
}

func (a *api) acceptHistoryLoss(w http.ResponseWriter, r *http.Request) error {
	q, err := a.readHistoryQuery(r)
	if err != nil {
		return err
	}
	allowLongAnswer(w, groupHistoryTimeout)
	ended, err := q.domain.AcceptGaps(r.Context())
	if err != nil {
		return err
	}
	if ended {
		a.logChange(r, "loss of history accepted", "domain", q.rules.Name)
	}
	return respond(w, adminapi.LossEnded{EndedLoss: ended})
}
