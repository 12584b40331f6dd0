package policy

import (
	"fmt"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// startLoading returns a replica whose rules have plans, once it has tried to load the records.
// Its clock stands still, so a busy machine does not make its polls seem late.
func startLoading(t *testing.T, server *testenv.Redis, mostKnown int) *Store {
	options := Options{Now: testenv.NewClock().Now, Failed: func() {}, Overflowed: func() {}, InUse: func() bool { return true }}
	s := newStore(redisTable(t, server), options, mostKnown)
	var running sync.WaitGroup
	running.Go(func() { s.Run(t.Context()) })
	t.Cleanup(running.Wait)
	s.AwaitLoad(t.Context())
	return s
}

func numbered(count int, plan string) (entries []Entry) {
	for i := range count {
		entries = append(entries, consumer(strconv.Itoa(i), plan))
	}
	return entries
}

// atHand says what a call that cannot wait is told of some consumers.
func (s *Store) atHand(ids ...string) string {
	var answers []string
	for _, id := range ids {
		entries := []Entry{{Key: Key{Consumer, "d", id}}}
		unread, found := s.TryFind(entries)
		switch {
		case !found:
			answers = append(answers, "wait")
		case len(unread) > 0:
			answers = append(answers, "unread")
		case entries[0].Record == nil:
			answers = append(answers, "none")
		default:
			answers = append(answers, entries[0].Plan)
		}
	}
	return fmt.Sprint(answers)
}

func (s *Store) expectAtHand(t *testing.T, want string, ids ...string) {
	t.Helper()
	if got := s.atHand(ids...); got != want {
		t.Errorf("%q are %s, want %s", ids, got, want)
	}
}

// awaitCached does not ask as a call would, since that would fetch the record.
func (s *Store) awaitCached(t *testing.T, id, plan string) {
	t.Helper()
	testenv.Eventually(t, id+" is cached on "+plan, func() bool {
		entry, _ := s.known.GetEntryQuietly(Key{Consumer, "d", id})
		return entry.Value.record != nil && entry.Value.record.Plan == plan && s.HoldsAll() && !s.hasChanged.Load()
	})
}

func TestAReplicaKnowsEveryoneBeforeTheyCall(t *testing.T) {
	for name, signal := range map[string]syscall.Signal{"paused": syscall.SIGSTOP, "stopped": syscall.SIGKILL} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := testenv.StartRedis(t)
			writer := start(t, redisTable(t, server))
			testenv.Must(t, writer.Write(t.Context(), numbered(1200, "pro")...))
			s := startLoading(t, server, maxKnown)
			s.expectAtHand(t, "[pro pro none]", "0", "999", "stranger")
			if asked := s.unknown.EstimatedSize(); asked > 0 {
				t.Errorf("Redis was asked about %d unknown ids", asked)
			}

			// So many changes overflow the log.
			testenv.Must(t, writer.Write(t.Context(), Entry{Key: consumer("1", "").Key}))
			testenv.Must(t, writer.Write(t.Context(), numbered(4000, "bulk")[3:]...))
			s.awaitCached(t, "3999", "bulk")
			testenv.Must(t, writer.Write(t.Context(), Entry{Key: consumer("2", "").Key}, consumer("new", "late")))
			s.awaitCached(t, "new", "late")

			server.Signal(signal)
			defer server.Signal(syscall.SIGCONT)
			testenv.Eventually(t, "the outage is noticed", s.failing.Load)
			s.expectAtHand(t, "[pro none none bulk late none]", "0", "1", "2", "3", "new", "stranger")
		})
	}
}

func TestWhatDidNotFitOrIsDamagedIsUnreadInAnOutage(t *testing.T) {
	t.Parallel()
	server := testenv.StartRedis(t)
	testenv.Must(t, start(t, redisTable(t, server)).Write(t.Context(), numbered(9, "pro")...))
	server.Do("hset", tableKey+"values", consumer("1", "").encode(), "{")
	s := startLoading(t, server, 5)
	if s.HoldsAll() || s.planOf("asked") != "none" {
		t.Fatal("a full cache must ask about the ids that it lacks")
	}
	server.Kill()
	testenv.Eventually(t, "the outage is noticed", s.failing.Load)
	s.expectAtHand(t, "[pro unread unread none unread]", "0", "1", "8", "asked", "stranger")
	startLoading(t, server, 5).expectAtHand(t, "[unread]", "0")
}

func TestLatePollsDoNotHideANewConsumer(t *testing.T) {
	t.Parallel()
	server := testenv.StartRedis(t)
	clock := testenv.NewClock()
	// This one is not running, so it polls no more after its load.
	s := New(redisTable(t, server), Options{Now: clock.Now, Failed: func() {}, Overflowed: func() {}, InUse: func() bool { return true }})
	s.loadTable(t.Context())
	s.expectAtHand(t, "[none]", "new")
	clock.Advance(time.Second)
	s.expectAtHand(t, "[wait]", "new")
}
