package redis

import (
	"bytes"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

type journal struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (j *journal) Write(line []byte) (int, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.text.Write(line)
}

func (j *journal) count(text string) int {
	j.mu.Lock()
	defer j.mu.Unlock()
	return strings.Count(j.text.String(), text)
}

func openLogged(t *testing.T, options Options) (*Store, *journal) {
	t.Helper()
	log := new(journal)
	options.Log = slog.New(slog.NewTextHandler(log, nil))
	options.Timeout = time.Minute
	store, err := Open(options)
	testenv.Must(t, err)
	t.Cleanup(func() { _ = store.Close() })
	return store, log
}

// userOn makes a user who may do all but what is listed, and returns their URL for the first node.
func userOn(nodes []*testenv.Redis, except ...any) string {
	for _, node := range nodes {
		node.Do(append([]any{"acl", "setuser", "u", "on", ">p", "~*", "+@all"}, except...)...)
	}
	return "redis://u:p@" + nodes[0].Addr
}

// mustShareLimits spends some buckets of 100 through each store in turn.
func mustShareLimits(t *testing.T, stores ...*Store) {
	t.Helper()
	for bucket := range 12 {
		for call := range 4 {
			result, err := take(stores[call%len(stores)], fmt.Sprintf("{%d}", bucket), 40)
			if err != nil || result.Denied != (call >= 2) {
				t.Fatalf("call %d on bucket %d got %+v, %v", call, bucket, result, err)
			}
		}
	}
}

func TestItCountsWithoutTime(t *testing.T) {
	t.Parallel()
	for name, url := range map[string]string{
		"not permitted": userOn(testenv.StartServers(t, 1), "-time"),
		"unknown":       testenv.StartRedis(t, "--rename-command", "time", "").URL(),
		"in a cluster":  userOn(testenv.StartCluster(t, 2), "-time"),
	} {
		t.Run(name, func(t *testing.T) {
			one, log := openLogged(t, Options{URL: url})
			other, _ := openLogged(t, Options{URL: url})
			mustShareLimits(t, one, other)
			if !other.Healthy() || other.Replicas() != 2 {
				t.Errorf("healthy is %v, with %d replicas", other.Healthy(), other.Replicas())
			}
			if warnings := log.count("command=time"); warnings != 1 {
				t.Errorf("it warned %d times", warnings)
			}

			table := one.Table()
			testenv.Must(t, table.Write(t.Context(), []backend.Row{{Key: "k", Value: []byte("v")}}))
			before, err := table.Changes(t.Context(), "")
			testenv.Must(t, err)
			testenv.Must(t, one.Client().Del(t.Context(), one.table.keys...).Err())
			after, err := table.Changes(t.Context(), before.Cursor)
			if err != nil || before.Lost || !after.Lost {
				t.Errorf("the table's changes were %+v and then %+v, %v", before, after, err)
			}
			if ended, err := one.EndTableLoss(t.Context()); err != nil || !ended {
				t.Errorf("ending the loss gave %v, %v", ended, err)
			}
		})
	}
}

func TestReplicasWithoutTimeShareOneClock(t *testing.T) {
	t.Parallel()
	server := testenv.StartRedis(t)
	// The first replica's machine was a day ahead.
	ahead := time.Now().Add(24 * time.Hour)
	server.Do("setex", "tollgate:v1:clock", 3600, ahead.Add(time.Hour).UnixMilli())

	store, _ := openLogged(t, Options{URL: userOn([]*testenv.Redis{server}, "-time")})
	result, err := take(store, "{k}", 1)
	testenv.Must(t, err)
	if off := time.UnixMicro(result.At).Sub(ahead); off.Abs() > 10*time.Minute {
		t.Errorf("its clock is %v off the shared one", off)
	}
}

func TestItGoesOnWhenTimeIsTakenAway(t *testing.T) {
	t.Parallel()
	nodes := testenv.StartServers(t, 1)
	store, _ := openLogged(t, Options{URL: userOn(nodes)})
	_, err := take(store, "{k}", 60)
	testenv.Must(t, err)

	userOn(nodes, "-time")
	testenv.Eventually(t, "the spent bucket denies", func() bool {
		result, err := take(store, "{k}", 60)
		return err == nil && result.Denied
	})
}

func TestWithoutTimeAShardThatIsDownFailsOnlyItsOwnKeys(t *testing.T) {
	t.Parallel()
	nodes := testenv.StartCluster(t, 2)
	userOn(nodes, "-time")
	clockIsOn := bit(isRedirect(nodes[0].Client.Get(t.Context(), clockKey).Err()))
	nodes[clockIsOn].Kill()

	store, _ := openLogged(t, Options{URL: "redis://u:p@" + nodes[1-clockIsOn].Addr + "," + nodes[clockIsOn].Addr})
	testenv.Eventually(t, "a call is decided", func() bool {
		_, err := take(store, newProbeKey(), 1)
		return err == nil
	})
}

func TestItJoinsAClusterThatRefusesMyID(t *testing.T) {
	t.Parallel()
	nodes := testenv.StartCluster(t, 3)
	// Redis has no way to forget a subcommand, so a relay misspells it.
	addr := testenv.StartRewritingRelay(t, nodes[0].Addr, "myid", "mxid")
	one, _ := openLogged(t, Options{URL: "redis://" + addr})
	other, _ := openLogged(t, Options{URL: "redis://" + addr + "?cluster=true"})
	mustShareLimits(t, one, other)
}

func TestARefusedCommandIsNamedWithItsCost(t *testing.T) {
	t.Parallel()
	const cluster = true
	for _, row := range []struct {
		inCluster bool
		except    []any
		named     string
	}{
		{!cluster, []any{"-setex"}, "setex"},
		{!cluster, []any{"-mget"}, "mget"},
		{!cluster, []any{"-zremrangebyscore"}, "zremrangebyscore"},
		{!cluster, []any{"-hmget"}, "hmget"},
		{!cluster, []any{"-evalsha"}, "evalsha"},
		{!cluster, []any{"resetkeys", "~other:*"}, "keys"},
		{cluster, []any{"-cluster", "+cluster|myid"}, "cluster|slots"},
	} {
		t.Run(row.named, func(t *testing.T) {
			t.Parallel()
			nodes := testenv.StartServers(t, 1)
			if row.inCluster {
				nodes = testenv.StartCluster(t, 2)
			}
			store, log := openLogged(t, Options{URL: userOn(nodes, row.except...)})
			testenv.Eventually(t, "the log names it", func() bool {
				_, _ = take(store, "{k}", 1)
				_, _ = store.Table().Get(t.Context(), []string{"k"})
				return log.count("command="+row.named+" cost=") == 1
			})
		})
	}
}

func TestOnlyTheRefusedPartOfAHandshakeIsNamed(t *testing.T) {
	t.Parallel()
	store, _ := openLogged(t, Options{URL: userOn(testenv.StartServers(t, 1), "-select") + "/2"})
	_, _ = take(store, "{k}", 1)
	if refusals := store.Refusals(t.Context()); len(refusals) != 1 || refusals[0].Command != "select" {
		t.Errorf("the refusals are %+v", refusals)
	}
}

func TestAClusterWarnsOfADatabaseThatItDoesNotUse(t *testing.T) {
	t.Parallel()
	nodes := testenv.StartCluster(t, 2)
	both := "redis://" + nodes[0].Addr + "," + nodes[1].Addr
	production, productionLog := openLogged(t, Options{URL: both})
	staging, stagingLog := openLogged(t, Options{URL: both + "/2"})
	mustShareLimits(t, production, staging)

	_, loneLog := openLogged(t, Options{URL: nodes[0].URL() + "/2"})
	for _, text := range []string{"database=2", "--key-prefix", "--policy-prefix"} {
		if productionLog.count(text) != 0 || stagingLog.count(text) != 1 || loneLog.count(text) != 1 {
			t.Errorf("%s is in the logs %d, %d and %d times", text, productionLog.count(text), stagingLog.count(text), loneLog.count(text))
		}
	}
}

func TestNoCommandIsLongerThanHostsAllow(t *testing.T) {
	t.Parallel()
	server := testenv.StartRedis(t)
	longest := server.WatchCommandLengths()
	store := open(t, Options{URL: server.URL()})

	const many = 9000
	ids := make([]string, many)
	requests := make([]backend.Request, many)
	for i := range many {
		ids[i] = strconv.Itoa(i)
		requests[i] = backend.Request{Key: []byte("{one}" + ids[i]), Shape: yearly, Cost: 60}
	}
	testenv.Must(t, store.Table().Write(t.Context(), []backend.Row{{Key: ids[many-1], Value: []byte("v")}}))
	values, err := store.Table().Get(t.Context(), ids)
	if err != nil || len(values) != many || string(values[many-1]) != "v" {
		t.Errorf("it read %d values, %v", len(values), err)
	}

	// The call is all or nothing, though it takes several scripts.
	_, err = take(store, "{one}"+ids[many-1], 60)
	testenv.Must(t, err)
	results := make([]backend.Result, many)
	testenv.Must(t, store.Take(time.Time{}, requests, results))
	first, err := take(store, "{one}0", 100)
	if err != nil || backend.Admits(requests, results) || first.Denied {
		t.Errorf("the call was admitted, or left its first bucket at %+v, %v", first, err)
	}

	if longest() > testenv.LongestCommandOnHosts {
		t.Errorf("a command had %d arguments", longest())
	}
}
