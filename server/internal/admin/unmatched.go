package admin

import (
	"net/http"

	"github.com/tollgate-rls/tollgate/server/internal/observe/activity"
	"github.com/tollgate-rls/tollgate/server/internal/observe/unmatched"
)

type unmatchedView struct {
	unmatched.Pattern
	Nearest *unmatched.Nearest `json:"nearest,omitempty"`
}

type unmatchedList struct {
	Items []unmatchedView `json:"items"`
	activity.Coverage
}

func (a *api) listUnmatched(w http.ResponseWriter, r *http.Request) error {
	const (
		byDefault = 20
		most      = 100
	)
	limit, err := readLimit(r, byDefault, most)
	if err != nil {
		return err
	}
	fleet := a.Reporter.Gather(r.Context())
	domain := r.URL.Query().Get("domain")
	var patterns []unmatched.Pattern
	for _, pattern := range fleet.Unmatched() {
		if domain == "" || pattern.Domain == domain {
			patterns = append(patterns, pattern)
		}
	}
	return respond(w, unmatchedList{Items: a.withNearest(first(patterns, limit)), Coverage: fleet.Coverage()})
}

// withNearest suggests rules from those in force here, whichever replica saw the pattern.
func (a *api) withNearest(patterns []unmatched.Pattern) []unmatchedView {
	views := make([]unmatchedView, len(patterns))
	for i, pattern := range patterns {
		views[i] = unmatchedView{Pattern: pattern, Nearest: a.Reporter.Unmatched.Nearest(pattern)}
	}
	return views
}
