package metering

import (
	"strings"
	"testing"
)

func TestAChargeAfterTheResponseIsBilledBesideAHeavierDenial(t *testing.T) {
	const rules = `domain: d
plans: {free: []}
descriptors:
- {key: sent, plan: {by: sent, default: free, history: true}, rate_limit: {unit: year, requests_per_unit: 99, charge: always}}
- {key: app, plan: {by: app, default: free, history: true}, rate_limit: {unit: year, requests_per_unit: 5}}`
	for _, call := range [][]string{{"app=alice x5", "sent=alice x2"}, {"sent=alice x2", "app=alice x5"}} {
		r := newRigWith(t, rules)
		r.call(call...)
		r.expect("alice", "1 0 5")
		r.call(call...)
		r.expect("alice", "2 0 7 o:app/year=1")
	}
}

func TestARefusedProbeOfReportsIsCounted(t *testing.T) {
	r := newRigWith(t, strings.ReplaceAll(reportingRules, "BUDGET", "20"))
	r.call("used=alice x0")
	r.call("used=alice x29")
	r.call("used=alice x0")
	r.expect("alice", "0 0 0 e:tokens=29 p:=1 u:tokens=29")
}
