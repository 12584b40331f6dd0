package metering

import (
	"strings"
	"testing"
)

const reportingRules = `domain: d
meters: {tokens: {default: skip}}
plans:
  free:
  - {name: calls, unit: hour, requests_per_unit: 60}
  - {name: open, max_concurrent: 99}
  - {name: budget, unit: year, requests_per_unit: BUDGET, meter: tokens}
descriptors:
- {key: app, plan: {by: app, default: free, history: true}}
- {key: used, reports: tokens, plan: {by: used, default: free, history: true}}
- {key: shut, rate_limit: {unit: year, requests_per_unit: 0}}`

// respond plays a gateway that probes and then charges, and returns how many responses it served.
func (r *rig) respond(times int) (served int) {
	for range times {
		if r.call("app=alice", "used=alice x0").Response.Denied {
			continue
		}
		served++
		if charge := r.call("used=alice x29"); charge.Response.Denied || charge.IssuedReceipt() != "" {
			r.Errorf("the charge of response %d was answered %+v", served, charge.Response)
		}
	}
	return served
}

func TestReportedAmountsSpendOnlyTheirMeter(t *testing.T) {
	r := newRigWith(t, strings.ReplaceAll(reportingRules, "BUDGET", "1000"))
	r.respond(10)
	r.expect("alice", "10 0 10 e:tokens=290 u:tokens=290")
}

func TestAReportAlwaysLands(t *testing.T) {
	for _, limit := range []string{
		"50", "50, algorithm: fixed_window", "50, algorithm: sliding_log", "50, max_weight: 5",
		"50, on_exceeded: {action: delay, max_delay: 1s}", "50, max_acceleration: {rate: 1, unit: minute}",
	} {
		r := newRigWith(t, strings.ReplaceAll(reportingRules, "BUDGET", limit))
		if served := r.respond(10); served != 2 {
			t.Errorf("%s: %d were served, want 2", limit, served)
		}
		r.call("used=alice x0")
		r.expect("alice", "2 8 2 d:budget=8 e:tokens=58 p:=1 u:tokens=58")
	}
}

func TestAReportEarnsNoBanAndOutlivesItsCall(t *testing.T) {
	r := newRigWith(t, strings.ReplaceAll(reportingRules, "BUDGET", "50, on_exceeded: {ban: {after: 1, for: 1h}}"))
	r.repeat(3, "used=alice x29", "shut=1")
	r.call("used=alice -57")
	r.billed("alice", "tokens", "30, 0 unsettled")
	r.left("used=alice", "20")
}
