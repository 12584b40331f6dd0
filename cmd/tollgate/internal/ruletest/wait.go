package ruletest

import "time"

// A waitStep lets a length of time pass, or else the time until an instant.
type waitStep struct {
	where  string
	length time.Duration
	until  time.Time // is zero if the step gives a length
}

func (s waitStep) play(p *player) []Failure {
	now := p.clock.now()
	until := s.until
	if until.IsZero() {
		until = now.Add(s.length)
	}
	if until.Before(now) {
		// The two times are easier to compare in the zone that the test used.
		shown := now.In(until.Location()).Format(time.RFC3339Nano)
		return failf(s.where, "the clock is already at %s, and cannot go back", shown)
	}
	if until.Year() > lastYear {
		return failf(s.where, "the clock cannot go past the year %d", lastYear)
	}
	p.clock.set(until)
	return nil
}
