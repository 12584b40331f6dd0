package admin

import (
	"cmp"
	"net/http"
	"strconv"

	"github.com/tollgate-rls/tollgate/server/internal/observe/unmatched"
)

type unmatchedView struct {
	unmatched.Pattern
	Nearest *unmatched.Nearest `json:"nearest,omitempty"`
}

type unmatchedList struct {
	Items []unmatchedView `json:"items"`
	coverage
}

func (a *api) listUnmatched(w http.ResponseWriter, r *http.Request) error {
	const most = 100
	limit, err := strconv.Atoi(cmp.Or(r.URL.Query().Get("limit"), "20"))
	if err != nil || limit < 1 || limit > most {
		return invalid("limit must be from 1 to %d", most)
	}
	f, domain := a.Reporter.gather(r.Context()), r.URL.Query().Get("domain")
	var patterns []unmatched.Pattern
	for _, p := range f.unmatched() {
		if domain == "" || p.Domain == domain {
			patterns = append(patterns, p)
		}
	}
	return respond(w, unmatchedList{a.withNearest(first(patterns, limit)), f.coverage()})
}

func (a *api) withNearest(patterns []unmatched.Pattern) []unmatchedView {
	views := make([]unmatchedView, len(patterns))
	for i, p := range patterns {
		views[i] = unmatchedView{p, a.Reporter.Unmatched.Nearest(p)}
	}
	return views
}
