package test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// floodRedis writes keys with TTLs, as a flood of addresses does, until Redis has evicted many.
func floodRedis(redis *testenv.Redis) {
	for round := range 100 {
		redis.Do("eval", `for i = 1, 50 do redis.call('SETEX', ARGV[1] .. i, 9999, string.rep('x', 4000)) end return 0`, 0, fmt.Sprint(round, ":"))
	}
}

func TestAFullRedisNeverShortensABillInSilence(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t, "--maxmemory", "6mb", "--maxmemory-policy", "volatile-random")
	addUser(redis, "p", manualsACL(t))
	s := serve(t, rulesFile(t, historyRules), "--redis-url", "redis://tollgate:p@"+redis.Addr)
	for i := range 30 {
		s.call(fmt.Sprint("app=", i))
	}
	billed := func(flags ...string) (status, consumers int, text string) {
		status, text = s.cli(append([]string{"report", "d", "--csv"}, flags...)...)
		return status, strings.Count(text, ",1,0,1,50,50"), text
	}
	billed()
	testenv.Eventually(t, "the evictions are counted", func() bool {
		floodRedis(redis)
		return s.metric("tollgate_redis_evictions_total") > 0
	})
	status, consumers, _ := billed()
	equal(t, "the status and the consumers billed under volatile-*", fmt.Sprint(status, consumers), "0 30")

	redis.Do("config", "set", "maxmemory-policy", "allkeys-random")
	floodRedis(redis)
	redis.Do("config", "set", "maxmemory", 0)
	status, _, text := billed()
	equal(t, "the status under allkeys-*", status, 1)
	contains(t, text, "the report is incomplete", "--partial")
	equal(t, "the alarm", s.metric("tollgate_history_lost"), 1)
	status, _, text = billed("--partial")
	equal(t, "the status of a partial report", status, 0)
	contains(t, text, "note: this is incomplete")

	contains(t, s.output("report", "d", "--accept-loss"), "usage had been lost")
	status, _, _ = billed()
	equal(t, "the status once that is accepted", status, 0)
	equal(t, "what was refused", redis.Do("acl", "log"), "[]")
}

func TestDamagedFilesAreSetAsideWithAnAlarm(t *testing.T) {
	t.Parallel()
	dir, backup := t.TempDir(), filepath.Join(t.TempDir(), "policy.json")
	s := serve(t, rulesFile(t, historyRules), "--data-dir", dir)
	list := "id,plan\n"
	for i := range 500 {
		list += fmt.Sprintf("c%03d,p\n", i)
	}
	contains(t, s.load(importList, list), "500 added")
	s.output("policy", "export", backup)
	good := testenv.ReadFile(t, backup)
	s.call("app=c000")
	s.stop()

	policy := []byte(testenv.ReadFile(t, dir, "policy.db"))
	for page := range len(policy) / 4096 {
		if content := policy[page*4096:][:4096]; bytes.Contains(content, []byte("c250{")) {
			clear(content)
		}
	}
	testenv.WriteFile(t, filepath.Join(dir, "policy.db"), string(policy))
	testenv.Must(t, os.Truncate(filepath.Join(dir, "history.db"), 9000))
	testenv.Must(t, os.Truncate(filepath.Join(dir, "bans"), 3))
	s.start().stop()
	logs(t, s, "the policy file is set aside", "the history file is set aside", "the saved bans are set aside")

	equal(t, "a call passing", passed(s.start().call("app=c499")), true)
	alarms := fmt.Sprint(s.metric("tollgate_policy_lost"), s.metric("tollgate_history_lost"), s.metric("tollgate_damaged_files"))
	equal(t, "the alarms after a further restart", alarms, "1 1 3")
	contains(t, s.output("consumer", "get", "d", "c499"), "c499")
	_, text := s.cli("report", "d")
	contains(t, text, "the report is incomplete", "history.db was damaged")
	status, _ := s.cli("policy", "export", backup)
	equal(t, "the status of an export", status, 1)
	contains(t, s.output("policy", "accept-loss"), "loss is now over")
	equal(t, "the alarm once that is accepted", s.metric("tollgate_policy_lost"), 0)
	s.stop()

	// A store that is emptied while no replica runs knows of no loss.
	testenv.Must(t, os.Remove(filepath.Join(dir, "policy.db")))
	_, text = s.start().cli("policy", "export", backup)
	contains(t, text, "is left as it is")
	equal(t, "the backup", testenv.ReadFile(t, backup), good)
}
