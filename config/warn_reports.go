package config

import (
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// reviewReports warns of the limits of a rule with reports that do not count its meter.
func (r *review) reviewReports(n *Node, items []yamlfile.Value, reports yamlfile.Value) {
	m := n.Reports
	if m == nil {
		r.plansCountCalls = r.plansCountCalls || n.Plan != nil
		return
	}
	if r.isReported == nil {
		r.isReported = map[*Meter]bool{}
	}
	r.isReported[m] = true

	// With weights or settle, other routes may well be meant to have estimates.
	estimatesEveryCall := !m.Skip && m.Default > 0 && m.Weights == nil && m.Settle == nil && m.Prices == nil
	if n.Plan != nil && estimatesEveryCall && r.reportedMeter == nil {
		r.reportedMeter = m
		r.reportedAt = reports
	}
	for i, l := range n.Limits {
		if !l.Unlimited && !l.Meter.Counts(m) {
			items[i].Warnf("this limit never applies: its rule reports %q, so give it meter: %s", m.Name, m.Name)
		}
	}
}

// reviewReportedMeter warns of a meter that counts both an estimate and the reported amount of
// a request. It needs the whole domain, since that takes a second rule with a plan.
func (r *review) reviewReportedMeter() {
	if r.reportedMeter != nil && r.plansCountCalls {
		r.reportedAt.Warnf("each call of another rule with a plan also counts %v of %q, beside what is reported here; "+
			"give the meter default: skip", r.reportedMeter.Default, r.reportedMeter.Name)
	}
}
