package config

import (
	"slices"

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
		if !l.Unlimited && !countsMeter(l, m) {
			items[i].Warnf("this limit never applies: its rule reports %q, so give it meter: %s", m.Name, m.Name)
		}
	}
}

// countsMeter reports whether a limit is on a meter, or on one that is priced by it.
func countsMeter(l *Limit, m *Meter) bool {
	if l.Meter == nil || l.Meter == m {
		return l.Meter == m
	}
	isPart := func(part PricePart) bool { return part.Meter == m }
	return slices.ContainsFunc(l.Meter.Prices, func(price Price) bool { return slices.ContainsFunc(price.Of, isPart) })
}

// reviewReportedMeter warns of a meter that counts both an estimate and the reported amount of
// a request. It needs the whole domain, since that takes a second rule with a plan.
func (r *review) reviewReportedMeter() {
	if r.reportedMeter != nil && r.plansCountCalls {
		r.reportedAt.Warnf("each call of another rule with a plan also counts %v of %q, beside what is reported here; "+
			"give the meter default: skip", r.reportedMeter.Default, r.reportedMeter.Name)
	}
}
