package test

import (
	"fmt"
	"net"
	"net/http"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// load runs an import of some text, and returns its exit status and output.
func (s *service) load(command, text string, flags ...string) string {
	file := testenv.WriteFile(s.t, filepath.Join(s.t.TempDir(), "list"), text)
	status, output := s.cli(append(append(strings.Fields(command), file), flags...)...)
	return strconv.Itoa(status) + " " + output
}

func (s *service) output(args ...string) string {
	s.t.Helper()
	status, output := run(s.t, append(args, "--admin-addr", s.admin)...)
	equal(s.t, output, status, 0)
	return output
}

const importList = "consumer import d"

func TestAListChangesOnlyItsColumnsAndRoundTrips(t *testing.T) {
	onBothBackends(t, func(t *testing.T, flags ...string) {
		s := serve(t, rulesFile(t, plans), flags...)
		s.put("d/groups/g", `{"plan": "team"}`)
		s.put("d/consumers/00123", `{"group": "g", "overrides": {"calls": 3}, "special_overrides": [{"limit": "calls", "amount": 4, "expires": "2999-01-01T00:00:00Z"}]}`)
		s.put("d/consumers/left", `{}`)
		before := s.output("policy", "export")

		equal(t, "bad rows", s.load(importList, "id,plan,group\nok,pro,\na,gold,\nb,pro,,x\nc,pro,h\n..,,\n", "--prune"),
			`1 line 3: the domain "d" has no plan "gold"; it has free, pro, team line 4: it has 4 cells and the header has 3; a cell with ',' in it needs quotes `+
				`line 5: the domain "d" has no group "h"; create it first line 6: an id cannot be . or .., which a URL cannot hold 4 bad rows nothing was imported`)
		contains(t, s.load(importList, "id,plan\n", "--prune"), "1 ", "would remove them all")
		const list = "Customers\n\nName;ID;Plan\nx;00123;pro\ny;M\xfcller;pro\n"
		contains(t, s.load(importList, list), "1 ", `line 5 ("y;M\xfcller;pro") is not UTF-8`, "--encoding")
		equal(t, "a dry run", s.load(importList, list, "--encoding=cp1252", "--prune", "--dry-run"), "0 ignoring 1 column: Name change 00123: plan (none) -> pro "+
			"add Müller: plan (none) -> pro remove left dry run, so nothing was written: 1 added, 1 changed, 0 unchanged, 1 removed "+
			`warning: line 4: 00123: the override of "calls" caps it at 3, below the 5 of the plan "pro" `+
			`warning: line 4: 00123: the override of "calls" caps it at 4, below the 5 of the plan "pro"`)
		equal(t, "the policy", s.output("policy", "export"), before)

		contains(t, s.load(importList, list, "--encoding=cp1252", "--prune"), "0 ", "1 added, 1 changed, 0 unchanged, 1 removed")
		equal(t, "the calls admitted", s.count(9, "app=Müller"), 5)
		table, lines, after := s.output("consumer", "list", "d", "--csv"), s.output("consumer", "list", "d", "--json"), s.output("policy", "export")
		equal(t, "the CSV", table, "\uFEFFid,plan,group,override.calls\n'00123,pro,g,\"3; 4 until 2999-01-01T00:00:00Z\"\nMüller,pro,,\n")
		for _, text := range []string{table, lines} {
			contains(t, s.load(importList, "id,group,override.calls\n00123,,\nMüller,g,1; 2 until 2001-01-01\n"), "2 changed", "left out 1 override")
			equal(t, "going back", s.load(importList, text), "0 0 added, 2 changed, 0 unchanged")
			equal(t, "the policy", s.output("policy", "export"), after)
		}
		s.output("group", "delete", "d", "g")
		contains(t, s.load(importList, strings.Replace(table, "pro", "free", 1)), "0 0 added, 1 changed, 1 unchanged")
	})
}

func TestImportsOfDifferentColumnsAtOnceLoseNoChange(t *testing.T) {
	onBothBackends(t, func(t *testing.T, flags ...string) {
		s := serve(t, rulesFile(t, plans), flags...)
		s.put("d/groups/g", `{"plan": "team"}`)
		const rounds, consumers = 10, 100
		for round := range rounds {
			var imports sync.WaitGroup
			for _, part := range []string{`"plan": "pro"`, `"group": "g"`, `"overrides": {"calls": "9"}`} {
				var changes []string
				for i := range consumers {
					changes = append(changes, fmt.Sprintf(`{"id": "c%d-%d", %s}`, round, i, part))
				}
				imports.Go(func() {
					answer := s.api(http.MethodPatch, "domains/d/consumers", `{"changes": [`+strings.Join(changes, ",")+`]}`)
					equal(t, answer.body, answer.status, http.StatusOK)
				})
			}
			imports.Wait()
		}
		equal(t, "the consumers with all three", strings.Count(s.output("consumer", "list", "d", "--csv"), ",pro,g,9\n"), rounds*consumers)
	})
}

func TestADamagedRecordIsNamedAndCanBeRepaired(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t)
	s := serve(t, rulesFile(t, plans), "--redis-url", redis.URL())
	s.put("d/consumers/hurt", `{}`)
	redis.Do("hset", "tollgate:v1:{policy}values", "cd\x00hurt", "{bad")
	const named = `the consumer "hurt" of "d"`
	contains(t, s.load(importList, "id\na\n", "--prune", "--retry-for=1h"), "1 ", named)
	_, output := s.cli("policy", "export")
	contains(t, output, named)
	s.output("consumer", "delete", "d", "hurt")
	s.output("policy", "export")
}

func TestTextIsNeverGarbled(t *testing.T) {
	t.Parallel()
	s := serve(t, rulesFile(t, plans))
	const export = "{\"version\": 1,\n\"consumers\": [{\"domain\": \"d\", \"id\": \"M\xfcller\"}]}"
	contains(t, s.load("policy import", export), "1 ", "line 2", "is not UTF-8")
	contains(t, s.api(http.MethodPost, "policy", export).body, "line 2", "is not UTF-8")
	contains(t, s.api(http.MethodPost, "policy", strings.Replace(export, "\xfc", `\udcfc`, 1)).body, "half of a character")
	contains(t, s.api(http.MethodPatch, "domains/d/consumers", "{\"changes\": [{\"id\": \"M\xfcller\"}]}").body, "is not UTF-8")
	equal(t, "the consumers", s.output("consumer", "list", "d", "--json"), "")
	contains(t, s.load("policy import", export, "--encoding", "windows-1252"), "0 ")
	equal(t, "the consumers", s.output("consumer", "list", "d", "--json"), "{\"id\":\"Müller\"}\n")
}

func TestAnExportImportsWhateverHasGone(t *testing.T) {
	t.Parallel()
	from, to := serve(t, rulesFile(t, plans)), serve(t, rulesFile(t, plans))
	contains(t, from.load("policy import", `{"consumers": [
		{"domain": "d", "id": "orphan", "group": "gone"}, {"domain": "d", "id": "plan", "plan": "gone"}, {"domain": "gone", "id": "domain"},
		{"domain": "d", "id": "limit", "overrides": {"gone": 1}}, {"domain": "d", "id": "."}, {"domain": "d", "id": "member", "group": "g"},
		{"domain": "d", "id": "expired", "special_overrides": [{"limit": "calls", "unlimited": true, "expires": "2001-01-01T00:00:00Z"}]}],
		"groups": [{"domain": "d", "id": "g", "plan": "gone"}], "version": 1}`, "--unchecked"), "0 ")
	export := from.output("policy", "export")
	contains(t, to.load("policy import", export), "0 imported 7 consumers and 1 group 6 records named something")
	equal(t, "the second export", to.output("policy", "export"), export)
}

func TestAnImportWaitsItsTurnBeforeItsBodyIsRead(t *testing.T) {
	t.Parallel()
	s := serve(t, rulesFile(t, plans))
	const body = `{"version": 1, "consumers": [{"domain": "d", "id": "a", "plan": "%s"}]}`
	begin := func(plan string) (finish func()) {
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", s.admin)
		testenv.Must(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		text := fmt.Sprintf(body, plan)
		fmt.Fprintf(conn, "POST /v1/policy HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\nContent-Length: %d\r\n\r\n", len(text))
		_, err = conn.Read(make([]byte, 100)) // the server asks for the body
		testenv.Must(t, err)
		return func() { fmt.Fprint(conn, text) }
	}
	finishFirst, second := begin("pro"), make(chan reply)
	go func() { second <- s.api(http.MethodPost, "policy", fmt.Sprintf(body, "team")) }()
	equal(t, "the consumers meanwhile", s.output("consumer", "list", "d", "--json"), "")
	finishFirst()
	equal(t, "the second import", (<-second).status, http.StatusOK)
	contains(t, s.output("consumer", "get", "d", "a"), "team")
}

func TestAnImportRidesOutRedisOrSaysWhatItWrote(t *testing.T) {
	t.Parallel()
	const total = 10_000
	var rows, records []string
	for i := range total {
		rows, records = append(rows, fmt.Sprintf("c%d,pro\n", i)), append(records, fmt.Sprintf(`{"domain": "d", "id": "c%d", "plan": "pro"}`, i))
	}
	for command, c := range map[string]struct{ text, account string }{
		importList:      {"id,plan\n" + strings.Join(rows, ""), `(\d+) of 10000 changes written, up to line \d+1\. The next 250,`},
		"policy import": {`{"version": 1, "consumers": [` + strings.Join(records, ",") + "]}", `the first (\d+) of 10000 records were written, groups first, up to the consumer "c\d+9" of "d". The next 250 `},
	} {
		t.Run(command, func(t *testing.T) {
			t.Parallel()
			redis := testenv.StartRedis(t)
			s := serve(t, rulesFile(t, plans), "--redis-url", redis.URL())
			stored := func() string { return redis.Do("zlexcount", "tollgate:v1:{policy}index", "[c", "(d") }
			// Redis refuses writes once it is full, which is part of the way through.
			leaveLittleRoom := func() {
				used, _ := strconv.Atoi(regexp.MustCompile(`used_memory:(\d+)`).FindStringSubmatch(redis.Do("info", "memory"))[1])
				redis.Do("config", "set", "maxmemory", used+800_000)
			}
			leaveLittleRoom()
			output := s.load(command, c.text, "--retry-for=0s")
			if account := regexp.MustCompile(c.account).FindStringSubmatch(output); account == nil || account[1] != stored() || output[0] != '1' {
				t.Fatalf("%s are stored after: %s", stored(), output)
			}

			for name, mishap := range map[string]func(){"room is made": func() {}, "it is emptied too": func() { redis.Do("flushall") }} {
				redis.Do("flushall")
				redis.Do("config", "resetstat")
				leaveLittleRoom()
				done := make(chan string, 1)
				go func() { done <- s.load(command, c.text) }()
				testenv.Eventually(t, "Redis is full", func() bool { return strings.Contains(redis.Do("info", "errorstats"), "OOM") })
				mishap()
				redis.Do("config", "set", "maxmemory", 0)
				if output := <-done; output[0] != '0' || stored() != strconv.Itoa(total) {
					t.Errorf("when %s, %s are stored after: %s", name, stored(), output)
				}
			}
		})
	}
}

func TestCachedConsumersServeUntilLostPolicyIsRestored(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t)
	rules := rulesFile(t, plans)
	busy, idle := serve(t, rules, "--redis-url", redis.URL()), serve(t, rules, "--redis-url", redis.URL())
	limit := func(s *service) uint32 {
		return s.call("app=a").GetStatuses()[0].GetCurrentLimit().GetRequestsPerUnit()
	}
	lost := func(want bool) {
		t.Helper()
		for _, s := range []*service{busy, idle} {
			testenv.Eventually(t, fmt.Sprint("lost is ", want), func() bool {
				return strings.Contains(s.api(http.MethodGet, "overview", "").body, fmt.Sprint(`"policy_lost":`, want)) &&
					s.metric("tollgate_policy_lost") == map[bool]float64{true: 1}[want] && s.metric("tollgate_store_up") == 1
			})
		}
	}
	busy.put("d/consumers/a", `{"overrides": {"calls": 700}}`)
	export, own := busy.output("policy", "export"), limit(busy)

	redis.Kill()
	contains(t, busy.api(http.MethodGet, "domains/d/consumers/a", "").body, "no answer from Redis")
	redis.Restart()
	lost(true)
	equal(t, "the cached consumer's limit", limit(busy), own)
	if limit(idle) == own {
		t.Error("a replica that never saw the consumer has its limit")
	}
	logs(t, idle, "level=ERROR", "Redis has lost consumers")
	_, refusal := busy.cli("policy", "export")
	contains(t, refusal, "could replace a good one", "--partial")
	contains(t, busy.output("policy", "export", "--partial"), `"version": 1`)
	for command, cause := range map[string]string{
		"consumer set d a --override calls=9": "would take it off its plan",
		"consumer get d a":                    "this may be one",
		"consumer list d --csv":               "may lack consumers",
		"consumer list d --json":              "may lack consumers",
		"group list d":                        "may lack groups",
	} {
		status, output := busy.cli(strings.Fields(command)...)
		equal(t, command, status, 1)
		contains(t, output, cause)
	}
	equal(t, "the cached consumer's limit after that", limit(busy), own)
	busy.output("consumer", "set", "d", "new", "--plan", "pro")

	contains(t, idle.load("policy import", export), "0 imported 1 consumer", "loss is now over")
	lost(false)
	equal(t, "the restored limit", limit(idle), own)
	contains(t, busy.output("consumer", "list", "d", "--csv"), "a,,,700")

	redis.Do("flushall")
	lost(true)
	contains(t, busy.load(importList, "id\nb\n"), "1 added", "accept-loss")
	contains(t, idle.output("policy", "accept-loss"), "loss is now over")
	lost(false)
	testenv.Eventually(t, "the cached consumer is dropped", func() bool { return limit(busy) != own })
}

func TestImportsAndLossesWhereRedisSpreadsItsKeys(t *testing.T) {
	t.Parallel()
	nodes, proxied := testenv.StartCluster(t, 2), testenv.StartServers(t, 2)
	for address, servers := range map[string][]*testenv.Redis{nodes[0].Addr: nodes, testenv.StartTwemproxy(t, proxied, false): proxied} {
		s := serve(t, rulesFile(t, plans), "--redis-url", "redis://"+address)
		contains(t, s.load(importList, "id,plan\na,pro\nb,pro\n"), "0 2 added")
		contains(t, s.load(importList, "id,plan\na,team\n", "--prune"), "0 0 added, 1 changed, 0 unchanged, 1 removed")
		s.call("app=a")
		for _, server := range servers {
			server.Do("flushall")
		}
		s.await(1, "tollgate_policy_lost")
		equal(t, "the calls admitted", s.count(9, "app=a"), 6)
	}
}
