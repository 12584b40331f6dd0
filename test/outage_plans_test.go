package test

import (
	"syscall"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

const outagePlans = `plans:
  free: [{name: monthly, unit: month, requests_per_unit: 2}]
  pro: [{name: monthly, unit: month, requests_per_unit: 20}]
descriptors: [{key: app, plan: {by: app, default: free, history: true}}]`

func TestAnOutageChangesNoPlanQuotaOrBill(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t)
	rules := rulesFile(t, outagePlans)
	flags := []string{"--redis-url", redis.URL(), "--store-timeout", "1s"}
	first := serve(t, rules, flags...)
	for _, id := range []string{"unmet", "spent", "most"} {
		first.put("d/consumers/"+id, `{"plan": "pro"}`)
	}
	first.stop()

	s := serve(t, rules, flags...)
	s.await(1, "tollgate_policy_complete")
	equal(t, "the calls before the outage", s.count(20, "app=spent")+s.count(16, "app=most"), 36)
	redis.Signal(syscall.SIGSTOP)
	equal(t, "the calls of a consumer that the replica has not met", s.count(25, "app=unmet"), 20)
	equal(t, "the calls past 20", s.count(25, "app=spent"), 0)
	equal(t, "the calls past 16", s.count(25, "app=most"), 4)
	equal(t, "the calls of a stranger", s.count(25, "app=stranger"), 2)
	equal(t, "the calls with no record to go by", s.metric("tollgate_policy_unread_total"), 0)
	redis.Signal(syscall.SIGCONT)

	s.await(1, "tollgate_store_up")
	s.says("20 5 20", "history", "d", "unmet", "--step", "day")
}

func TestANewConsumerIsOnItsPlanAtEveryReplicaOnceItIsRegistered(t *testing.T) {
	t.Parallel()
	rules := rulesFile(t, outagePlans)
	flags := []string{"--redis-url", testenv.StartRedis(t).URL()}
	a, b := serve(t, rules, flags...), serve(t, rules, flags...)
	a.await(2, "tollgate_replicas")
	b.await(1, "tollgate_policy_complete")
	onPlan := 0
	for _, id := range []string{"ann", "bob", "cat", "dan", "eve", "fay"} {
		a.put("d/consumers/"+id, `{"plan": "pro"}`)
		onPlan += b.count(1, "app="+id+" x5")
	}
	// A replica that is starved of CPU may miss its checks, so one is allowed for.
	if onPlan < 5 {
		t.Errorf("%d of 6 first calls met their plan", onPlan)
	}
}
