package decision

// TellsOfThePast reports whether a RateLimitRequest has a settlement, a report or a refund. Nobody
// reads the answer to one of those, so to deny it would be to lose it. It charges nothing.
func (decider *Decider) TellsOfThePast(message []byte) bool {
	d := &Decision{Message: message}
	if err := decider.Match(d); err != nil {
		return false
	}
	for i := range d.Call.Descriptors {
		if d.Call.Descriptors[i].Refund || d.IsReport(i) {
			return true
		}
	}
	return d.Settles
}
