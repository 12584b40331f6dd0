package history_test

import (
	"os"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
	"github.com/tollgate-rls/tollgate/server/internal/state/redisdoor"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// onClock returns a replica whose Redis goes by the test's clock too.
func onClock(t *testing.T, url string, clock *testenv.Clock) replica {
	store, err := redis.Open(redis.Options{URL: url, Timeout: time.Minute, Log: quiet})
	testenv.Must(t, err)
	t.Cleanup(func() { _ = store.Close() })
	return newReplica(t, history.NewRedis(redisdoor.Door{Store: store, Clock: clock.Now}, ""), clock)
}

// lacks returns the causes of the gaps in a report from a time until now.
func (r replica) lacks(from time.Time) string {
	r.t.Helper()
	span, err := r.SpanOfTotals(from, r.Now().Add(time.Nanosecond))
	testenv.Must(r.t, err)
	gaps, err := r.Gaps(r.t.Context(), span)
	testenv.Must(r.t, err)
	var causes []string
	for _, gap := range gaps {
		causes = append(causes, gap.Cause)
	}
	return strings.Join(causes, "; ")
}

func (r replica) use(id string) {
	r.t.Helper()
	r.Add(id, r.Now(), oneCall)
	r.flush()
}

func TestEachLossInRedisLeavesAGapThatEnds(t *testing.T) {
	const gone = "Redis evicted it, or came back without it"
	for name, c := range map[string]struct {
		lose func(*testenv.Redis, replica)
		want string
	}{
		"an evicted table":  {func(s *testenv.Redis, _ replica) { s.Do("del", aliceKey) }, gone},
		"one begun again":   {func(s *testenv.Redis, r replica) { s.Do("del", aliceKey); r.use("alice") }, gone},
		"an emptying":       {func(s *testenv.Redis, _ replica) { s.Do("flushall") }, gone},
		"two emptyings":     {func(s *testenv.Redis, r replica) { s.Do("flushall"); r.lacks(time.Time{}); s.Do("flushall") }, gone},
		"an older snapshot": {func(s *testenv.Redis, _ replica) { s.Do("debug", "reload", "nosave") }, "Redis went back to an older copy"},
		"only the ledger":   {func(s *testenv.Redis, _ replica) { s.Do("del", "tollgate:v1:{history:::ledger}") }, ""},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server, clock := testenv.StartRedisWithDebug(t), testenv.NewClock()
			r := onClock(t, server.URL(), clock)
			r.use("alice")
			equal(t, "the gaps at first", r.lacks(time.Time{}), "")
			server.Do("save")
			r.use("alice")
			equal(t, "the gaps before the loss", r.lacks(time.Time{}), "")

			c.lose(server, r)
			equal(t, "the gaps", r.lacks(time.Time{}), c.want)
			equal(t, "the alarm", r.HasNewGap(), c.want != "")
			clock.Advance(time.Hour)
			later := onClock(t, server.URL(), clock)
			later.use("alice")
			equal(t, "the gaps on a later replica", later.lacks(time.Time{}), c.want)
			equal(t, "the gaps of the next hour", later.lacks(clock.Now()), "")
			equal(t, "the alarm an hour later", r.HasNewGap(), false)

			accepted, err := later.AcceptGaps(t.Context())
			testenv.Must(t, err)
			equal(t, "a loss being accepted", accepted, c.want != "")
			equal(t, "the gaps after that", r.lacks(time.Time{}), "")
		})
	}
}

func TestTablesHaveNoTTLAndAreDeletedWhenTheyLapse(t *testing.T) {
	for name, permission := range map[string]string{"with PERSIST": "+persist", "without": "-persist"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server, clock := testenv.StartRedis(t), testenv.NewClock()
			server.Do("acl", "setuser", "u", "on", ">p", "~*", "+@all", "-del", permission)
			r := onClock(t, "redis://u:p@"+server.Addr, clock)
			r.Add("alice", clock.Now().Add(-time.Hour), oneCall)
			r.use("alice")
			const hoursKey = aliceKey + ":21"
			ttls := func() string { return server.Do("ttl", aliceKey) + " " + server.Do("ttl", hoursKey) }
			equal(t, "the TTLs", ttls(), "-1 -1")

			// This is what an earlier release does at each write.
			server.Do("expire", aliceKey, int((410 * day).Seconds()))
			server.Do("expire", hoursKey, int((7 * day).Seconds()))
			r.use("alice")
			equal(t, "the TTL after a write", server.Do("ttl", aliceKey), "-1")
			testenv.Must(t, r.Patrol(t.Context(), false))
			equal(t, "the TTLs after a patrol", ttls(), "-1 -1")
			equal(t, "the calls", r.allowed("alice"), 3)

			for _, step := range []struct {
				wait time.Duration
				want string
			}{{7 * day, "-1 -1"}, {day, "-1 -2"}, {402 * day, "-1 -2"}, {day, "-2 -2"}} {
				clock.Advance(step.wait)
				testenv.Must(t, r.Patrol(t.Context(), false))
				equal(t, "the TTLs on "+clock.Now().Format(time.DateOnly), ttls(), step.want)
				equal(t, "the gaps", r.lacks(time.Time{}), "")
			}
			equal(t, "the keys left", server.Do("keys", "*history*"), "[tollgate:v1:{history:::ledger}]")
			equal(t, "what was refused", server.Do("acl", "log"), "[]")
		})
	}
}

func TestADamagedFileIsSetAsideAndLeavesAGap(t *testing.T) {
	clock := testenv.NewClock()
	file, path := inFile(t, clock)
	newReplica(t, file, clock).use("alice")
	testenv.Must(t, file.Close())
	testenv.Must(t, os.Truncate(path, 9000))

	for _, isFirstStart := range []bool{true, false} {
		file, err := history.OpenFile(path, clock.Now)
		testenv.Must(t, err)
		equal(t, "the file being set aside", file.Aside != "", isFirstStart)
		r := newReplica(t, file, clock)
		r.use("alice")
		equal(t, "the gaps", r.lacks(time.Time{}), "history.db was damaged")
		clock.Advance(time.Hour)
		equal(t, "the gaps of the next hour", r.lacks(clock.Now()), "")
		testenv.Must(t, file.Close())
	}
}

func TestUsageThatIsDroppedLeavesAGap(t *testing.T) {
	clock := testenv.NewClock()
	r := newReplica(t, history.NewMemory(1<<20, clock.Now), clock)
	r.Bounds.Held = 1
	r.Add("alice", clock.Now(), oneCall)
	r.Add("bob", clock.Now(), oneCall)
	equal(t, "the gaps at the bound", r.lacks(time.Time{}), "a replica dropped usage that it could not write")

	r = newReplica(t, history.NewMemory(1, clock.Now), clock)
	r.use("alice")
	equal(t, "the gaps in full memory", r.lacks(time.Time{}), "the memory for history was full")
}
