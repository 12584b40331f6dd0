package main

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

const (
	plainRules = "domain: d\ndescriptors: [{key: k, rate_limit: {unit: second, requests_per_unit: 5}}]"
	planRules  = `domain: d
plans: {p: [{name: a, unit: day, requests_per_unit: 5}]}
descriptors: [{key: app, plan: {by: app, history: true}}]`
)

// expectCheck runs check, whose output must hold each of the texts, and never the password.
func expectCheck(t *testing.T, args string, wantOK bool, texts ...string) {
	t.Helper()
	output, ok := execute(strings.Fields("check " + args)...)
	t.Log(args, "\n", output)
	lacks := func(text string) bool { return !strings.Contains(output, text) }
	if ok != wantOK || slices.ContainsFunc(texts, lacks) || !lacks("s3cret") {
		t.Errorf("want success to be %v, with %q", wantOK, texts)
	}
}

func expectNoScratchKeys(t *testing.T, servers ...*testenv.Redis) {
	t.Helper()
	for _, server := range servers {
		if keys := server.Do("keys", "*"); keys != "[]" {
			t.Errorf("keys are left: %.400s", keys)
		}
	}
}

func TestCheckTriesEveryFeatureAndNamesNoKeyOfTheUsers(t *testing.T) {
	server := testenv.StartRedis(t, "--appendonly", "yes")
	server.Do("acl", "setuser", "u", "on", ">s3cret", "~tollgate:*check-*", "+@all")
	expectCheck(t, "--strict --redis-url redis://u:s3cret@"+server.Addr, true, "one server", "append-only file", "bans", "history")
	expectNoScratchKeys(t, server)
	if refused := server.Do("acl", "log"); refused != "[]" {
		t.Errorf("other keys were named: %s", refused)
	}
	for _, command := range []string{"hscan", "lpush", "hvals", "getrange", "zcount", "hsetnx"} {
		if server.Calls(command) == 0 {
			t.Errorf("%s was not tried", command)
		}
	}
}

func TestCheckKnowsEachTopology(t *testing.T) {
	nodes := testenv.StartCluster(t, 2)
	for _, node := range nodes {
		node.Do("config", "set", "appendonly", "yes")
	}
	expectCheck(t, "--strict --redis-url "+nodes[0].URL(), true, "a cluster of 2 masters")
	expectCheck(t, "--redis-url "+nodes[0].URL()+"/2", false, "take the database out of the URL")
	expectNoScratchKeys(t, nodes...)

	servers := testenv.StartServers(t, 2)
	for _, hashTags := range []bool{true, false} {
		proxy := testenv.StartTwemproxy(t, servers, hashTags)
		expectCheck(t, "--redis-url redis://"+proxy, true, "a proxy over several servers", "(unknown)")
		expectNoScratchKeys(t, servers...)
	}

	inFolder(t, "plain", plainRules)
	sentinel := testenv.StartSentinel(t, servers[0])
	expectCheck(t, "plain --redis-url "+sentinel.URL()+"?master_name=main --per-second-redis-url "+servers[1].URL(), true,
		"through Sentinel", "per-second Redis: one server")
	expectNoScratchKeys(t, servers...)
}

func TestCheckFindsFaultsOfRedis(t *testing.T) {
	inFolder(t, "plain", plainRules, "plans", planRules)
	server := testenv.StartRedis(t)
	asUser := " --redis-url redis://u:s3cret@" + server.Addr
	expectCheck(t, "plain"+asUser, false, "does not let this user sign in")
	expectCheck(t, "plans --redis-url "+server.URL(), false, "does not persist", "appendonly yes")

	server.Do("acl", "setuser", "u", "on", ">s3cret", "~*", "+@all", "-hscan", "-info", "-config")
	expectCheck(t, "plain"+asUser, true, "whether it evicts keys (unknown)")
	expectCheck(t, "plans"+asUser, false, "refuses HSCAN", "+hscan", "outlast a restart (unknown)")
	expectNoScratchKeys(t, server)

	expectCheck(t, "plain --redis-url "+testenv.StartReplica(t, server).URL(), false, "read-only replica")
	expectCheck(t, "plain --redis-url "+testenv.StartRedis(t, "--maxmemory", "1").URL(), false, "Redis is full", "one address")
	renamed := testenv.StartRedis(t, "--rename-command", "mget", "")
	expectCheck(t, "plain --redis-url "+renamed.URL(), false, "refuses MGET")
	noAuth := testenv.StartRedis(t, "--rename-command", "auth", "")
	expectCheck(t, "plain --redis-url redis://:s3cret@"+noAuth.Addr, false, "(fault)")
	expectCheck(t, "redis://:s3cret@"+server.Addr, false, "goes after --redis-url")
}

func TestCheckTriesTheRedisOfAVariableOnlyIfAsked(t *testing.T) {
	inFolder(t, "plain", plainRules)
	t.Setenv("TOLLGATE_REDIS_URL", "redis://:s3cret@"+testenv.FreeAddr(t))
	expectCheck(t, "--rules plain", true, "OK: 1 domain, 0 warnings")
	expectCheck(t, "plain --redis", false, "does not answer", "were not tried (unknown)")
}

func TestCheckPrintsEachFaultAsJSON(t *testing.T) {
	inFolder(t, "bad", "domain: d\ndescriptors: [{key: k, rate_limit: {unit: dy, requests_per_unit: x}}]")
	output, ok := execute("check", "bad", "--json")
	var report checkReport
	testenv.Must(t, json.NewDecoder(strings.NewReader(output)).Decode(&report))
	if ok || report.OK || len(report.Findings) != 2 || report.Findings[1].Line != 2 {
		t.Error(output)
	}
}
