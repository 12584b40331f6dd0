package test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// backupRules has a limit of 100 for each algorithm, none of which regains anything that a test could notice.
var backupRules = `meters: {m: {default: 50}}
plans:
  free: [{name: calls, unit: month, calendar: UTC, requests_per_unit: 2}]
  pro: [{name: calls, unit: month, calendar: UTC, requests_per_unit: 100}, {name: budget, unit: year, requests_per_unit: 1e6, meter: m}]
descriptors:
- {key: app, plan: {by: app, default: free, history: true}}
` + yearly("token", 100) +
	yearly("fixed", 100, "algorithm: fixed_window") +
	yearly("sliding", 100, "algorithm: sliding_window") +
	yearly("log", 100, "algorithm: sliding_log") +
	yearly("rude", 1, "on_exceeded: {ban: {after: 2, within: 1h, for: 1h}}")

var backedUpCallers = []string{"app=alice", "token=a", "fixed=a", "sliding=a", "log=a"}

func (s *service) callEach(times int) {
	s.t.Helper()
	for _, caller := range backedUpCallers {
		equal(s.t, "the calls admitted of "+caller, s.count(times, caller), times)
	}
}

// hasCounted checks every bucket and the history, and then makes one more call to each.
func (s *service) hasCounted(calls int) {
	s.t.Helper()
	equal(s.t, "alice's history", s.history("alice"), fmt.Sprintf("%d allowed, 0 denied, %d units", calls, 50*calls))
	for _, caller := range backedUpCallers {
		left := s.call(caller).GetStatuses()[0].GetLimitRemaining()
		equal(s.t, "what is left for "+caller, int(left), 100-calls-1)
	}
}

func (s *service) backUp() (file string) {
	s.t.Helper()
	file = filepath.Join(s.t.TempDir(), "backup")
	s.output("backup", file)
	return file
}

func TestABackupMovesBetweenAllStoresAndCountsOnce(t *testing.T) {
	t.Parallel()
	rules := rulesFile(t, backupRules)
	source := serve(t, rules, "--data-dir", t.TempDir())
	source.output("group", "set", "d", "acme", "--plan", "free")
	source.output("consumer", "set", "d", "alice", "--plan", "pro")
	source.callEach(7)
	source.count(4, "rude=a")
	first := source.backUp()
	calls := 7

	for _, flags := range [][]string{
		{"--redis-url", testenv.StartRedis(t).URL()},
		{"--redis-url", testenv.StartCluster(t, 2)[0].URL()},
		{},
		{"--data-dir", t.TempDir()},
	} {
		t.Log("to", flags)
		file := source.backUp()
		source.output("restore", file)
		source.hasCounted(calls)

		target := serve(t, rules, flags...)
		target.output("consumer", "set", "d", "alice", "--plan", "pro")
		target.callEach(2)
		contains(t, target.output("restore", file), "1 consumer, 1 group", "1 ban")
		target.output("restore", file)
		target.output("restore", first)
		target.hasCounted(calls + 2)
		contains(t, target.output("ban", "list"), "rude")

		// A later backup brings only the call that the source has had since.
		target.output("restore", source.backUp())
		target.hasCounted(calls + 4)
		calls += 5

		// The way back brings only what the target has counted itself.
		source.output("restore", target.backUp())
		source.hasCounted(calls)
		source.stop()
		source = target
	}

	source.stop()
	source.start()
	source.output("restore", first)
	source.hasCounted(calls)
}

func TestAnotherReplicaFindsTheUsageThatWaitsInRedis(t *testing.T) {
	t.Parallel()
	rules := rulesFile(t, backupRules)
	source := serve(t, rules)
	source.output("consumer", "set", "d", "alice", "--plan", "pro")
	source.callEach(7)
	url := testenv.StartRedis(t).URL()
	restorer := serve(t, rules, "--redis-url", url)
	restorer.output("restore", source.backUp())
	// No call has brought the buckets' keys yet.
	waiting := restorer.backUp()

	serve(t, rules, "--redis-url", url).hasCounted(7)
	source.output("restore", waiting)
	source.hasCounted(7)
	equal(t, "what is left on the first replica", restorer.remaining("token=a"), 92)
}

func TestARestoreEndsALossAndNoBackupIsMadeDuringOne(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t)
	s := serve(t, rulesFile(t, backupRules), "--redis-url", redis.URL())
	s.output("consumer", "set", "d", "alice", "--plan", "pro")
	s.callEach(7)
	file := s.backUp()
	good := testenv.ReadFile(t, file)

	redis.Do("acl", "setuser", "default", "-scan")
	_, output := s.cli("backup", file)
	contains(t, output, "no backup was made", "+scan")

	redis.Do("flushall")
	s.await(1, "tollgate_policy_lost")
	s.callEach(2)
	_, output = s.cli("backup", file)
	contains(t, output, "no backup was made", "--partial")
	_, output = s.cli("backup", file, "--partial")
	contains(t, output, "replaces no file")

	contains(t, s.output("restore", file), "now over")
	s.hasCounted(9)
	equal(t, "the file being as it was", testenv.ReadFile(t, file) == good, true)
	left, err := os.ReadDir(filepath.Dir(file))
	testenv.Must(t, err)
	equal(t, "the files in its folder", len(left), 1)
}

func TestAHalfRestoreIsNotTakenForAWhole(t *testing.T) {
	t.Parallel()
	rules := rulesFile(t, backupRules)
	source := serve(t, rules)
	source.count(1, "app=alice")
	file := source.backUp()
	url := testenv.StartRedis(t).URL()
	a, b := serve(t, rules, "--redis-url", url), serve(t, rules, "--redis-url", url)

	equal(t, "the status of a first step", a.api(http.MethodPost, "restore?more=true", testenv.ReadFile(t, file)).status, http.StatusOK)
	_, output := b.cli("report", "d")
	contains(t, output, "a restore has begun and not finished")
	_, output = b.cli("backup", file)
	contains(t, output, "no backup was made")
	equal(t, "the alarm", b.metric("tollgate_history_lost"), 0)

	b.output("restore", file)
	contains(t, a.output("report", "d"), "alice")
}

func TestABadBackupChangesNothing(t *testing.T) {
	t.Parallel()
	rules := rulesFile(t, backupRules)
	source := serve(t, rules, "--key-prefix", "blue")
	source.output("consumer", "set", "d", "alice", "--plan", "pro")
	source.callEach(1)
	good := testenv.ReadFile(t, source.backUp())
	source.output("consumer", "delete", "d", "alice")

	last := len(good) - 20
	for want, text := range map[string]string{
		"cut short":    good[:last],
		"damaged":      good[:last] + string([]byte{good[last] ^ 1}) + good[last+1:],
		"follows":      good + "x",
		"version 2":    strings.Replace(good, "\n\x01", "\n\x02", 1),
		"not a backup": `{"version": 1, "groups": [], "consumers": []}`,
	} {
		contains(t, source.load("restore", text), "1 nothing was restored", want)
	}
	equal(t, "the status for alice", source.api(http.MethodGet, "domains/d/consumers/alice", "").status, http.StatusNotFound)
	contains(t, serve(t, rules).load("restore", good), "1 nothing was restored", `--key-prefix "blue"`)
}

func TestALargeExportIsCheckedWholeAndImportedInSteps(t *testing.T) {
	t.Parallel()
	s := serve(t, rulesFile(t, backupRules), "--redis-url", testenv.StartRedis(t).URL())
	var start strings.Builder
	start.WriteString(`{"version": 1, "consumers": [`)
	for i := range 2500 {
		fmt.Fprintf(&start, `{"domain": "d", "id": "c%d", "plan": "pro", "group": "acme"},%450s`, i, "")
	}
	const end = `], "groups": [{"domain": "d", "id": "acme", "plan": "free"}]}`

	for want, rest := range map[string]string{
		`no plan "gold"`:  `{"domain": "d", "id": "last", "plan": "gold"}` + end,
		`no group "none"`: `{"domain": "d", "id": "last", "group": "none"}` + end,
		"twice":           `{"domain": "d", "id": "c0"}` + end,
		"not UTF-8":       `{"domain": "d", "id": "` + "\xe9" + `"}` + end,
		"cut short":       `{"domain": "d", "id": "last"}`,
	} {
		contains(t, s.load("policy import", start.String()+rest), "nothing was imported", want)
	}
	equal(t, "the status for the first", s.api(http.MethodGet, "domains/d/consumers/c0", "").status, http.StatusNotFound)

	good := start.String() + `{"domain": "d", "id": "` + "\xe9" + `"}` + end
	contains(t, s.load("policy import", good, "--encoding", "windows-1252"), "imported 2501 consumers and 1 group")
	contains(t, s.api(http.MethodGet, "domains/d/consumers/c2499", "").body, `"group":"acme"`)
	equal(t, "the status for the last", s.api(http.MethodGet, "domains/d/consumers/%C3%A9", "").status, http.StatusOK)
}
