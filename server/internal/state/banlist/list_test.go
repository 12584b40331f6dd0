package banlist_test

import (
	"bytes"
	"flag"
	"io"
	"log/slog"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/internal/bans"
	"github.com/tollgate-rls/tollgate/server/internal/state/banlist"
	"github.com/tollgate-rls/tollgate/server/internal/state/redisdoor"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

var policy = &bans.Policy{After: 3, Within: 10 * time.Second, For: 10 * time.Minute, Factor: 2, Max: 30 * time.Minute}

// A fleet is replicas on one Redis, or one that is alone.
type fleet struct {
	*testing.T
	clock           *testenv.Clock
	redis           *testenv.Redis
	shared          banlist.Shared
	made, overflows int
}

func newFleet(t *testing.T, inRedis bool) *fleet {
	f := &fleet{T: t, clock: testenv.NewClock()}
	if inRedis {
		f.redis = testenv.StartRedis(t)
		store, err := redis.Open(redis.Options{URL: f.redis.URL(), Timeout: time.Minute, Log: slog.New(slog.DiscardHandler), Clock: f.clock.Now})
		testenv.Must(t, err)
		t.Cleanup(func() { _ = store.Close() })
		f.shared = banlist.Redis{Door: redisdoor.Door{Store: store, Clock: f.clock.Now}}
	}
	return f
}

func (f *fleet) start(skew time.Duration, most int) *banlist.List {
	list := banlist.New(banlist.Options{
		Shared: f.shared, Now: func() time.Time { return f.clock.Now().Add(skew) }, Most: most,
		Overflowed: func() { f.overflows++ }, Failed: func() { f.Error("a sync failed") },
	})
	list.Follow(f.Context(), true)
	return list
}

func (f *fleet) ban(list *banlist.List, bucket string) {
	list.Impose(banlist.Offence{
		Bucket: bucket, Policy: policy, Revision: list.Status([]byte(bucket)).Revision, Made: func(*bans.Ban) { f.made++ },
		Subject: bans.Subject{Domain: "d", Rule: "user", Limit: "minute", Entries: []bans.Entry{{Key: "user", Value: strings.Repeat("é", 100)}}},
	})
}

func (f *fleet) sync(lists ...*banlist.List) {
	for _, list := range lists {
		testenv.Must(f, list.Sync(f.Context()))
	}
}

func (f *fleet) left(list *banlist.List, bucket string, want time.Duration) {
	f.Helper()
	if got := list.Status([]byte(bucket)).Left; got != want {
		f.Errorf("%s is banned for %v, want %v", bucket, got, want)
	}
}

func TestReplicasWithOtherClocksAgreeOnABanAndItsSuccessors(t *testing.T) {
	f := newFleet(t, true)
	a, b := f.start(time.Hour, 0), f.start(-time.Hour, 0)
	for i, length := range []time.Duration{10 * time.Minute, 20 * time.Minute, 30 * time.Minute, 30 * time.Minute} {
		f.ban(a, "k")
		f.clock.Advance(time.Second)
		f.ban(b, "k") // it has not heard
		f.sync(a, b)
		f.left(a, "k", length-time.Second)
		f.left(b, "k", length-time.Second)
		f.left(f.start(0, 0), "k", length-time.Second)
		if f.made != i+1 {
			t.Errorf("%d bans were announced, want %d", f.made, i+1)
		}
		f.clock.Advance(length + 29*time.Minute)
		f.left(a, "k", 0)
	}
	f.clock.Advance(time.Minute)
	f.ban(b, "k")
	f.sync(b, a)
	f.left(a, "k", 10*time.Minute)
}

func TestLiftingABanForgetsItEverywhere(t *testing.T) {
	f := newFleet(t, true)
	a, b := f.start(0, 0), f.start(0, 0)
	f.ban(a, "k")
	f.sync(a)
	if lifted, err := b.Lift(t.Context(), "k", "other"); len(lifted) != 1 || err != nil {
		t.Fatalf("lifted %v, %v", lifted, err)
	}
	f.sync(a)
	f.left(a, "k", 0)
	f.ban(a, "k")
	f.sync(a, b)
	f.left(b, "k", 10*time.Minute)
}

func TestBansComeBackToARedisThatLostThem(t *testing.T) {
	f := newFleet(t, true)
	a := f.start(0, 0)
	for i := range 600 {
		f.ban(a, strconv.Itoa(i))
	}
	f.sync(a)
	f.redis.Do("flushall")
	f.clock.Advance(time.Second)
	f.sync(a)
	if held := len(f.start(0, 0).InForce()); held != 600 || f.made != 600 {
		t.Errorf("a new replica has %d bans, and %d were announced", held, f.made)
	}
}

func TestBansAndPardonsComeBackToARedisThatWentBackInTime(t *testing.T) {
	f := newFleet(t, true)
	a, b := f.start(0, 0), f.start(0, 0)
	f.ban(a, "pardoned")
	f.sync(a, b)
	f.redis.Do("save")
	f.clock.Advance(time.Second)
	f.ban(a, "abuser")
	_, err := a.Lift(t.Context(), "pardoned")
	testenv.Must(t, err)
	f.sync(b)

	f.redis.Kill()
	f.redis.Restart()
	f.clock.Advance(time.Second)
	f.ban(b, "later")
	testenv.Eventually(t, "Redis is back", func() bool { return b.Sync(t.Context()) == nil })
	f.sync(a, b, a, b)
	for _, list := range []*banlist.List{a, b, f.start(0, 0)} {
		if list.Status([]byte("abuser")).Left == 0 || len(list.InForce()) != 2 {
			t.Errorf("a replica has %d bans in force, and the abuser's has %v left", len(list.InForce()), list.Status([]byte("abuser")).Left)
		}
	}
}

func TestNewBansDoNotPushOutOneInForce(t *testing.T) {
	for _, inRedis := range []bool{false, true} {
		f := newFleet(t, inRedis)
		a := f.start(0, 20)
		b := a
		if inRedis {
			b = f.start(0, 20)
		}
		f.ban(a, "first")
		f.sync(a)
		for i := range 50 {
			f.ban(b, strconv.Itoa(i))
		}
		f.sync(b, a)
		f.left(b, "first", 10*time.Minute)
		if len(a.InForce()) != 20 || len(b.InForce()) != 20 || f.overflows != 31 {
			t.Errorf("%d and %d are in force, and %d overflowed", len(a.InForce()), len(b.InForce()), f.overflows)
		}

		f.clock.Advance(11 * time.Minute)
		f.ban(b, "last")
		f.sync(b, a)
		f.left(a, "last", 10*time.Minute)
	}
}

var rewrite = flag.Bool("rewrite", false, "write the snapshot in testdata")

func TestOpensAVersion1Snapshot(t *testing.T) {
	f := newFleet(t, false)
	saved, restored := f.start(0, 0), f.start(0, 0)
	f.ban(saved, "k")
	var fresh bytes.Buffer
	testenv.Must(t, saved.Save(&fresh))
	if *rewrite {
		testenv.Must(t, os.WriteFile("testdata/bans-v1", fresh.Bytes(), 0o600))
	}
	stored, err := os.ReadFile("testdata/bans-v1")
	testenv.Must(t, err)
	for _, snapshot := range [][]byte{fresh.Bytes(), stored} {
		restored = f.start(0, 0)
		testenv.Must(t, restored.Restore(io.NewSectionReader(bytes.NewReader(snapshot), 0, int64(len(snapshot)))))
		f.left(restored, "k", 10*time.Minute)
	}
	if value := restored.InForce()[0].Entries[0].Value; value != strings.Repeat("é", 64)+"…" {
		t.Errorf("the value is %q", value)
	}
}
