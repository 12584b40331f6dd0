package test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

const historyRules = `meters: {m: {default: 50}}
plans: {p: [{name: calls, unit: year, requests_per_unit: 6}, {name: budget, unit: year, requests_per_unit: 1e6, meter: m}]}
descriptors: [{key: app, plan: {by: app, default: p, history: true}}]
`

// history sums a consumer's hours, since a test can run across the start of one.
func (s *service) history(id string) string {
	s.t.Helper()
	var history adminapi.History
	answer := s.api(http.MethodGet, "domains/d/consumers/"+id+"/history", "")
	if answer.status != http.StatusOK {
		return answer.body
	}
	testenv.Must(s.t, json.Unmarshal([]byte(answer.body), &history))
	var allowed, denied, units int64
	for _, period := range history.Items {
		more, _ := period.Units["m"].Int64()
		allowed, denied, units = allowed+period.Allowed, denied+period.Denied, units+more
	}
	return fmt.Sprintf("%d allowed, %d denied, %d units", allowed, denied, units)
}

func TestHistoryIsSummedOverReplicasAndBilled(t *testing.T) {
	t.Parallel()
	rules, url := rulesFile(t, historyRules), testenv.StartCluster(t, 2)[0].URL()
	a, b := serve(t, rules, "--redis-url", url), serve(t, rules, "--redis-url", url)
	staging := serve(t, rules, "--redis-url", url, "--key-prefix", "staging")
	answer := a.call("app=alice")
	b.settle(answer, 20)
	a.settle(answer, 20)
	equal(t, "the calls admitted", a.count(4, "app=alice")+b.count(5, "app=alice"), 5)
	a.api(http.MethodPost, "explain", `{"domain": "d", "descriptors": [{"entries": [{"key": "app", "value": "alice"}]}]}`)
	b.call("app==1+1")
	b.call("app=" + strings.Repeat("x", 300))
	staging.call("app=alice")
	staging.stop()
	b.stop()

	equal(t, "alice's history", a.history("alice"), "6 allowed, 4 denied, 270 units")
	_, text := a.cli("history", "d", "alice", "--step", "day")
	contains(t, text, "START ALLOWED DENIED REQUESTS UNITS.m ESTIMATED.m DENIED_BY.calls "+time.Now().UTC().Format("2006"))
	const headings = "id,allowed,denied,requests,units.m,estimated.m," +
		"denied_by.budget,denied_by.calls,denied_by.group/budget,denied_by.group/calls,refused_probes,plan,group"
	_, text = a.cli("report", "d", "--csv")
	equal(t, "the report", text, headings+" ,1,0,1,50,50,0,0,0,0,0,p, '=1+1,1,0,1,50,50,0,0,0,0,0,p, alice,6,4,6,270,300,0,4,0,0,0,p,")
	_, text = a.cli("report", "d", "--from", "2001-01-01", "--json")
	contains(t, text, "is no longer kept", `{"id":"alice","allowed":6,"denied":4,"requests":6,"units":{"m":270},"estimated":{"m":300},"denied_by":{"calls":4}`)
	_, text = a.cli("report", "d", "--to", time.Now().UTC().AddDate(0, 0, -1).Format(time.DateOnly), "--csv")
	equal(t, "the report of earlier days", text, headings)
}

func TestHistoryIsWrittenUnaskedAndHeldWhileRedisIsFrozen(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t, "--maxmemory", "1gb", "--maxmemory-policy", "allkeys-lru")
	s := serve(t, rulesFile(t, historyRules), "--redis-url", redis.URL(), "--store-timeout", "20ms")
	s.call("app=0")
	redis.Signal(syscall.SIGSTOP)
	for i := range 100 {
		s.call("app=" + strconv.Itoa(i))
	}
	s.await(1, "tollgate_history_failures_total")
	redis.Signal(syscall.SIGCONT)
	testenv.Eventually(t, "some of it is written", func() bool { return s.metric("tollgate_history_held") < 100 })
	_, text := s.cli("report", "d", "--csv")
	equal(t, "the consumers with one call", strings.Count(text, ",1,0,1,50,50"), 99)
	equal(t, "the first one's history", s.history("0"), "2 allowed, 0 denied, 100 units")
	equal(t, "what was dropped", s.metric("tollgate_history_dropped_total"), 0)
	logs(t, s, "can evict usage history")
}

func TestHistoryOutlastsARestartInTheDataDirectory(t *testing.T) {
	t.Parallel()
	rules, dir := rulesFile(t, historyRules), t.TempDir()
	s := serve(t, rules, "--data-dir", dir)
	answer := s.call("app=alice")
	s.stop()
	s = serve(t, rules, "--data-dir", dir)
	s.settle(answer, 7)
	equal(t, "the history after a stop", s.history("alice"), "1 allowed, 0 denied, 7 units")
	s.Kill()
	equal(t, "the history after a kill", serve(t, rules, "--data-dir", dir).history("alice"), "1 allowed, 0 denied, 7 units")
}

func TestHistoryRefusesWhatItCannotAnswerExactly(t *testing.T) {
	t.Parallel()
	s := serve(t, rulesFile(t, historyRules+"---\ndomain: other\ndescriptors:\n"+yearly("k", 1)))
	logs(t, s, "usage history will be lost at restart")
	monthAgo := time.Now().UTC().AddDate(0, -1, 0).Format(time.DateOnly)
	for path, want := range map[string]string{
		"d/consumers/a/history?form=2027-01-01":                   `400 {"error":"unknown parameter \"form\"`,
		"d/consumers/a/history?from=yesterday":                    `400 {"error":"from must be a date`,
		"d/consumers/a/history?to=2027-02-30":                     `400 {"error":"to must be a date`,
		"d/consumers/a/history?from=2027-01-02&to=2027-01-01":     `400 {"error":"from is after to`,
		"d/consumers/a/history?step=week":                         `400 {"error":"step must be hour or day`,
		"d/consumers/a/history?step=day&step=hour":                `400 {"error":"step is given more than once`,
		"d/consumers/a/history?from=%zz":                          `400 {"error":"the query is malformed`,
		"d/consumers/%FF/history":                                 `400 {"error":"an id must be`,
		"d/consumers/a/history?from=2020-01-01T09:00:00+09:00&to": `"step":"hour","items":[],`,
		"d/history?step=day":                                      `400 {"error":"unknown parameter \"step\"`,
		"d/history?after=3":                                       `400 {"error":"after must be`,
		"d/history?from=" + monthAgo + "T05:00:00Z":               `400 {"error":"hours are kept only from`,
		"other/consumers/a/history":                               `404 {"error":"no rule of the domain \"other\" keeps history`,
		"nowhere/history":                                         `404 {"error":"the rules have no domain`,
	} {
		answer := s.api(http.MethodGet, "domains/"+path, "")
		contains(t, strconv.Itoa(answer.status)+" "+answer.body, want)
	}
}
