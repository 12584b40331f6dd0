package admin

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/server/internal/state/policyscan"
)

const (
	exportVersion = 1

	// A whole export is held in memory, so they go out and come in one at a time.
	maxTransferWait = 10 * time.Second
	maxTransferTime = 10 * time.Minute
)

// exported is a line of an export.
type exported struct {
	Domain string `json:"domain"`
	ID     string `json:"id"`
	policy.Record
	// Warning says why the record could not be made afresh. An import takes it even so.
	Warning string `json:"warning,omitempty"`
}

// inTurn has requests wait, before their bodies are read, for one of a few turns.
func inTurn(turns chan struct{}, serve endpoint) endpoint {
	return func(w http.ResponseWriter, r *http.Request) error {
		select {
		case turns <- struct{}{}:
			defer func() { <-turns }()
			return serve(w, r)
		case <-r.Context().Done():
			return r.Context().Err()
		case <-time.After(maxTransferWait):
			w.Header().Set("Retry-After", "10")
			return refuse(http.StatusTooManyRequests,
				"another import or export is under way on this replica; try again when it is done")
		}
	}
}

// allowLongAnswer lifts the listener's limit, which is for ordinary requests.
func allowLongAnswer(w http.ResponseWriter, within time.Duration) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(within))
}

// exportPolicy writes a record to a line, so that exports compare well. It builds
// the whole first: a failure must not look like a short file.
func (a *api) exportPolicy(w http.ResponseWriter, r *http.Request) error {
	allowLongAnswer(w, maxTransferTime)
	before, err := a.position(r.Context())
	if err != nil {
		return err
	}
	if before.Lost && !isTrue(r, "partial") {
		return refuse(http.StatusConflict, "%s has lost consumers and groups, "+
			"so this export could replace a good one with less; "+
			"restore them or accept the loss first, or ask for a partial export", a.loser())
	}
	out := bytes.NewBufferString(fmt.Sprintf(`{"version": %d`, exportVersion))
	// The groups go first, so that each consumer's is known by the time that it is written.
	groups := map[policy.Key]bool{}
	for _, kind := range []policy.Kind{policy.Group, policy.Consumer} {
		fmt.Fprintf(out, ",\n\"%vs\": [", kind)
		if err := a.exportKind(r.Context(), out, kind, groups); err != nil {
			return err
		}
		out.WriteString("\n]")
	}
	out.WriteString("}\n")
	after, err := a.position(r.Context())
	if err != nil {
		return err
	}
	if !after.Holds(before.String()) {
		return errors.New("consumers and groups vanished from Redis during the export")
	}
	w.Header().Set("Content-Type", "application/json")
	allowLongAnswer(w, time.Minute) // a reader that stalls holds the turn no longer
	_, _ = out.WriteTo(w)
	return nil
}

// exportKind adds the groups that it meets to groups.
func (a *api) exportKind(ctx context.Context, out *bytes.Buffer, kind policy.Kind, groups map[policy.Key]bool) error {
	separator := "\n"
	scan := policyscan.Scan{Store: a.Policy, Like: policy.Key{Kind: kind}, PageSize: maxPageSize}
	for entries, err := range scan.Pages(ctx) {
		if err != nil {
			return err
		}
		for _, entry := range entries {
			if kind == policy.Group {
				groups[entry.Key] = true
			}
			line, err := json.Marshal(exported{
				Domain:  entry.Domain,
				ID:      entry.ID,
				Record:  *entry.Record,
				Warning: a.warningFor(ctx, entry, groups),
			})
			if err != nil {
				return err
			}
			out.WriteString(separator)
			out.Write(line)
			separator = ",\n"
		}
	}
	return nil
}

// warningFor says why an import into an empty store would refuse an entry, if it would.
func (a *api) warningFor(ctx context.Context, entry policy.Entry, groups map[policy.Key]bool) string {
	if entry.Group != "" && !groups[groupOf(entry)] {
		return fmt.Sprintf("the group %q no longer exists", entry.Group)
	}
	err := checkForm(entry)
	if err == nil {
		err = a.checkReferences(ctx, entry, groups)
	}
	if err != nil {
		return err.Error()
	}
	return ""
}
