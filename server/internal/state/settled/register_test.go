package settled

import (
	"encoding/binary"
	"log/slog"
	"slices"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/server/internal/state/marks"
	"github.com/tollgate-rls/tollgate/server/internal/state/redisdoor"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func open(t *testing.T, server *testenv.Redis, clock *testenv.Clock) *Register {
	store, err := redis.Open(redis.Options{URL: server.URL(), Timeout: time.Minute, Log: slog.New(slog.DiscardHandler), Clock: clock.Now})
	testenv.Must(t, err)
	t.Cleanup(func() { _ = store.Close() })
	return NewRegister(store, NewArchive(redisdoor.Door{Store: store}, time.Minute))
}

func billed(receipt uint64, meter string, age time.Duration) Arrival {
	return Arrival{Settlement: marks.Settlement{Receipt: receipt, Meter: meter}, IsBilled: true, Age: age}
}

func TestARepeatOnAnotherReplicaIsKnownLongAfterItsMark(t *testing.T) {
	server, clock := testenv.StartRedis(t), testenv.NewClock()
	first, second := open(t, server, clock), open(t, server, clock)
	expect := func(r *Register, want []bool, arrivals ...Arrival) {
		t.Helper()
		if got := r.Count("d", arrivals); !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
	expect(first, []bool{false, false}, billed(1, "in", time.Second), billed(2, "in", time.Second))
	expect(second, []bool{true}, billed(2, "in", 2*time.Second))
	if reads := server.Calls("getrange"); reads > 0 {
		t.Errorf("quick settlements read the archive %d times", reads)
	}

	first.archive.Write(t.Context())
	clock.Advance(24 * time.Hour)
	expect(second, []bool{true, false, false}, billed(1, "in", time.Hour), billed(1, "out", time.Hour), billed(3, "in", time.Hour))
}

func TestAPageKeepsItsLatestIDs(t *testing.T) {
	server := testenv.StartRedis(t)
	archive := open(t, server, testenv.NewClock()).archive
	var ids []id
	for n := range uint32(5 * leastInPage) {
		var next id
		binary.BigEndian.PutUint32(next[4:], n)
		ids = append(ids, next)
		archive.add("d", next)
		if n%300 == 0 {
			archive.Write(t.Context())
		}
	}
	archive.Write(t.Context())
	known := archive.has("d", ids)
	if slices.Contains(known[4*leastInPage:], false) || slices.Contains(known[:3*leastInPage], true) {
		t.Error("the page holds other than between one and two times the least")
	}
	if ttl := server.Do("TTL", archive.key(page{domain: "d"})); ttl == "-1" {
		t.Error("the page never lapses")
	}
	if archive.has("other", ids[len(ids)-1:])[0] {
		t.Error("another domain has the same archive")
	}
}
