package history_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
	"github.com/tollgate-rls/tollgate/server/internal/state/redisdoor"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

const day = 24 * time.Hour

var (
	quiet    = slog.New(slog.DiscardHandler)
	usual    = history.Retention{Hours: 168, Days: 400}
	oneCall  = &history.Usage{Allowed: 1, Requests: history.Whole(1)}
	tokens   = history.Name{Kind: history.Units, Label: "tokens"}
	errFault = errors.New("the test's fault")
)

// registry knows every id but those that start with "stranger".
type registry struct{}

func (r registry) Registered(_ context.Context, domain string, ids []string) (registered []bool, _ error) {
	for _, id := range ids {
		registered = append(registered, r.Remembers(domain, id))
	}
	return registered, nil
}

// Groups puts each id such as acme/alice in the group before its slash.
func (registry) Groups(_ context.Context, _ string, ids []string) (groups []string, _ error) {
	for _, id := range ids {
		group, _, isMember := strings.Cut(id, "/")
		if !isMember {
			group = ""
		}
		groups = append(groups, group)
	}
	return groups, nil
}

func (registry) Remembers(_, id string) bool { return !strings.HasPrefix(id, "stranger") }

// A replica is a recorder with the history of one domain.
type replica struct {
	*history.Recorder
	*history.Domain
	t testing.TB
}

func newReplica(t testing.TB, store history.Store, clock *testenv.Clock) replica {
	r := history.NewRecorder(history.Options{Store: store, Registry: registry{}, Bounds: history.DefaultBounds, Now: clock.Now, Log: quiet})
	r.Keep(map[string]history.Retention{"a {domain}": usual})
	return replica{r, r.Domain("a {domain}"), t}
}

func (r replica) flush() {
	r.t.Helper()
	testenv.Must(r.t, r.Flush(r.t.Context()))
}

func (r replica) periods(id string, step history.Step) []history.Period {
	r.t.Helper()
	periods, _, err := r.Periods(r.t.Context(), id, time.Time{}, r.Now().Add(1), step)
	testenv.Must(r.t, err)
	return periods
}

func (r replica) totals(from, to time.Time) map[string]*history.Usage {
	r.t.Helper()
	span, err := r.SpanOfTotals(from, to)
	testenv.Must(r.t, err)
	all := map[string]*history.Usage{}
	add := func(p history.Portion) {
		if all[p.ID] == nil {
			all[p.ID] = new(history.Usage)
		}
		all[p.ID].Add(p.Usage)
	}
	for shard := range history.Shards {
		testenv.Must(r.t, r.VisitShard(r.t.Context(), shard, span, add))
	}
	testenv.Must(r.t, r.VisitPooled(r.t.Context(), span, add))
	return all
}

func (r replica) allowed(id string) (calls int64) {
	r.t.Helper()
	for _, period := range r.periods(id, history.Day) {
		calls += period.Allowed
	}
	return calls
}

func describe(u *history.Usage) string {
	var figures []string
	for _, f := range u.Figures {
		figures = append(figures, fmt.Sprintf("%c:%v=%v", f.Kind, f.Name, f.Quantity))
	}
	slices.Sort(figures)
	return fmt.Sprint(u.Allowed, u.Denied, u.Requests, figures)
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func inRedis(t testing.TB, url string) history.Store {
	store, err := redis.Open(redis.Options{URL: url, Timeout: time.Minute, Log: quiet})
	testenv.Must(t, err)
	t.Cleanup(func() { _ = store.Close() })
	return history.NewRedis(redisdoor.Door{Store: store}, "")
}

func inFile(t testing.TB, clock *testenv.Clock) (*history.File, string) {
	path := filepath.Join(t.TempDir(), "history.db")
	file, err := history.OpenFile(path, clock.Now)
	testenv.Must(t, err)
	t.Cleanup(func() { _ = file.Close() })
	return file, path
}

// A fate is what becomes of a write.
type fate int

const (
	delivered fate = iota
	refused
	replyLost
	delayed // it fails, and reaches the store at the next release
)

// unreliable is a real store behind a network that fails.
type unreliable struct {
	history.Store
	mu       sync.Mutex
	fate     func() fate
	underWay []*history.Write
}

func (u *unreliable) Write(ctx context.Context, w *history.Write) error {
	u.mu.Lock()
	fate := u.fate()
	if fate == delayed {
		u.underWay = append(u.underWay, w)
	}
	u.mu.Unlock()
	switch fate {
	case delivered:
		return u.Store.Write(ctx, w)
	case replyLost:
		_ = u.Store.Write(ctx, w)
	}
	return errFault
}

func (u *unreliable) release(ctx context.Context) {
	for _, w := range u.underWay {
		_ = u.Store.Write(ctx, w)
	}
	u.underWay = nil
}

func always(f fate) func() fate { return func() fate { return f } }
