package telemetry

// CountRefusal counts a call that was answered at a bound, and so never became a decision.
// Such a call is allowed only in shadow mode.
func (m *Metrics) CountRefusal(denied bool) {
	if denied {
		m.calls.Add("over_limit")
	} else {
		m.calls.Add("ok")
	}
}
