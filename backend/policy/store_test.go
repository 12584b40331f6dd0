package policy

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func start(t *testing.T, table backend.Table) *Store {
	s := New(table, Options{Now: time.Now, Failed: func() {}, Overflowed: func() {}})
	var running sync.WaitGroup
	running.Go(func() { s.Run(t.Context()) })
	t.Cleanup(running.Wait)
	return s
}

// A RedisTable is a table in Redis and a way to end a loss of its rows.
type RedisTable struct {
	backend.SharedTable
	EndLoss func(context.Context) (bool, error)
}

// OpenRedisTable is set in redis_test.go, since the Redis store imports this package.
var OpenRedisTable func(*testing.T, *testenv.Redis) RedisTable

func redisTable(t *testing.T, server *testenv.Redis) backend.Table { return OpenRedisTable(t, server) }

func fileTable(t *testing.T, path string) backend.Table {
	file, err := OpenFile(path)
	testenv.Must(t, err)
	t.Cleanup(func() { _ = file.Close() })
	return file
}

func consumer(id, plan string) Entry { return Entry{Key{Consumer, "d", id}, &Record{Plan: plan}} }

func (s *Store) planOf(id string) string {
	entries := []Entry{{Key: Key{Consumer, "d", id}}}
	if s.Resolve(entries, time.Minute); entries[0].Record == nil {
		return "none"
	}
	return entries[0].Plan
}

func TestEveryTablePagesAHundredThousandConsumers(t *testing.T) {
	for name, open := range map[string]func(*testing.T) backend.Table{
		"volatile": func(*testing.T) backend.Table { return new(Volatile) },
		"file":     func(t *testing.T) backend.Table { return fileTable(t, filepath.Join(t.TempDir(), "policy")) },
		"redis":    func(t *testing.T) backend.Table { return redisTable(t, testenv.StartRedis(t)) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, open(t))
			entries := []Entry{{Key{Group, "d", "g"}, &Record{}}, {Key{Consumer, "d2", "x"}, &Record{}}, consumer("é/ 名", "p")}
			for i := range 100_000 {
				entries = append(entries, consumer(strconv.Itoa(i), "p"))
			}
			testenv.Must(t, s.Write(t.Context(), append(entries, Entry{Key: entries[3].Key})...))

			for prefix, want := range map[string]int{"": 100_000, "9999": 11, "é": 1, "z": 0} {
				count, last := 0, ""
				for after := (Key{}); ; {
					page, next, err := s.List(t.Context(), Key{Consumer, "d", prefix}, after, 1000)
					testenv.Must(t, err)
					for _, entry := range page {
						if entry.ID <= last || entry.Plan != "p" {
							t.Fatalf("%+v follows %q", entry, last)
						}
						count, last = count+1, entry.ID
					}
					if after = next; after.ID == "" {
						break
					}
				}
				if count != want {
					t.Errorf("%d start with %q, want %d", count, prefix, want)
				}
			}
			if got := s.planOf("99999") + s.planOf("0"); got != "pnone" {
				t.Errorf("the plans are %s", got)
			}
		})
	}
}

func TestVersion1PolicyOpens(t *testing.T) {
	server, path := testenv.StartRedis(t), filepath.Join(t.TempDir(), "policy")
	server.Do("hset", "tollgate:v1:{policy}values", "cd\x00acme", `{"plan":"pro","group":"g","overrides":{"daily":2.5}}`)
	testenv.WriteFile(t, path, testenv.ReadFile(t, "testdata", "policy-v1.db"))
	for _, table := range []backend.Table{redisTable(t, server), fileTable(t, path)} {
		record, err := start(t, table).Get(t.Context(), Key{Consumer, "d", "acme"})
		if want := (&Record{Plan: "pro", Group: "g", Overrides: map[string]config.Amount{"daily": 2_500_000}}); fmt.Sprint(record) != fmt.Sprint(want) {
			t.Errorf("%T gave %v, %v", table, record, err)
		}
	}
}

func TestADamagedFileIsAnErrorNotACrash(t *testing.T) {
	good := testenv.ReadFile(t, "testdata", "policy-v1.db")
	for _, damaged := range []string{"not a database", good[:8192], good[:8192] + strings.Repeat("x", len(good)-8192)} {
		if _, err := OpenFile(testenv.WriteFile(t, filepath.Join(t.TempDir(), "policy"), damaged)); err == nil {
			t.Errorf("a damaged file of %d bytes opened", len(damaged))
		}
	}
}

// A gate counts a table's reads, and can hold them back or fail them.
type gate struct {
	backend.Table
	reads  atomic.Int64
	open   chan struct{}
	broken atomic.Bool
}

func (g *gate) Get(ctx context.Context, keys []string) ([][]byte, error) {
	g.reads.Add(1)
	if <-g.open; g.broken.Load() {
		return nil, errors.New("down")
	}
	return g.Table.Get(ctx, keys)
}

func TestMissesShareFetchesAndAreCachedForFiveMinutes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		table := &gate{Table: new(Volatile), open: make(chan struct{})}
		s := start(t, table)
		testenv.Must(t, s.Write(t.Context(), consumer("a", "old")))
		for i := range 1000 {
			go s.planOf("unknown" + strconv.Itoa(i%500))
			synctest.Wait()
		}
		close(table.open)
		synctest.Wait()
		s.planOf("unknown7")
		if plan, reads := s.planOf("a"), table.reads.Load(); plan != "old" || reads != 3 {
			t.Fatalf("the plan is %s after %d reads", plan, reads)
		}

		testenv.Must(t, table.Write(t.Context(), []backend.Row{{Key: consumer("a", "").encode(), Value: []byte(`{"plan":"new"}`)}}))
		time.Sleep(lifetime - time.Second)
		got := s.planOf("a")
		time.Sleep(time.Second)
		got += " " + s.planOf("a")
		synctest.Wait()
		got += " " + s.planOf("a")

		table.broken.Store(true)
		s.generation.Add(1)
		if got += " " + s.planOf("a"); got != "old old new new" {
			t.Errorf("the plan was %s", got)
		}
	})
}

func TestAFloodOfUnknownIDsIsBoundedAndEvictsNoOne(t *testing.T) {
	server := testenv.StartRedis(t)
	s := start(t, redisTable(t, server))
	testenv.Must(t, s.Write(t.Context(), consumer("a", "pro")))
	s.planOf("a")
	const batches = 2 * maxUnknown / 1000
	for batch := range batches {
		entries := make([]Entry, 1000)
		for i := range entries {
			entries[i].Key = Key{Consumer, "d", strconv.Itoa(batch*1000 + i)}
		}
		s.Resolve(entries, time.Minute)
	}
	s.unknown.CleanUp()
	_, kept := s.known.GetIfPresent(consumer("a", "").Key)
	if size, reads := s.unknown.EstimatedSize(), server.Calls("hmget"); size != maxUnknown || !kept || reads > batches*100 {
		t.Errorf("%d unknown ids are cached after %d reads; the known one is kept: %v", size, reads, kept)
	}
}

func TestChangesReachOtherReplicas(t *testing.T) {
	server := testenv.StartRedis(t)
	writer, reader := start(t, redisTable(t, server)), start(t, redisTable(t, server))
	sees := func(plan string) {
		t.Helper()
		testenv.Eventually(t, "the other replica sees "+plan, func() bool { return reader.planOf("a") == plan })
	}
	sees("none")
	testenv.Must(t, writer.Write(t.Context(), consumer("a", "first")))
	sees("first")
	testenv.Must(t, writer.Write(t.Context(), consumer("a", "second")))
	sees("second")

	burst := []Entry{consumer("a", "in a burst")}
	for i := range 3000 {
		burst = append(burst, consumer(strconv.Itoa(i), "p"))
	}
	testenv.Must(t, writer.Write(t.Context(), burst...))
	sees("in a burst")

	server.Signal(syscall.SIGSTOP)
	reader.generation.Add(1)
	sees("in a burst")
	server.Signal(syscall.SIGCONT)
	testenv.Must(t, writer.Write(t.Context(), Entry{Key: consumer("a", "").Key}))
	sees("none")
}
