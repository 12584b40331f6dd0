package ruletest

import (
	"cmp"
	"fmt"
	"time"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server"
)

// A Failure is one way in which a step went otherwise than expected.
type Failure struct {
	Where, Message string
	// Notes may say why.
	Notes []string
}

func failf(where, format string, args ...any) []Failure {
	return []Failure{{Where: where, Message: fmt.Sprintf(format, args...)}}
}

// A player holds the state of a test while it runs.
type player struct {
	service  *server.Offline
	clock    *Clock
	receipts map[*calls][]string // not yet returned, the oldest first
}

// Run plays the test on a service of its own. It stops at the first step that fails,
// since those after it would start from the wrong state.
func (t *Test) Run(settings config.Settings, rules *config.Rules) (failures []Failure, err error) {
	p := &player{clock: new(Clock), receipts: map[*calls][]string{}}
	p.clock.set(t.start)
	if p.service, err = server.StartOffline(settings, rules, p.clock.Now, p.clock.After); err != nil {
		return nil, err
	}
	for _, s := range t.steps {
		if failures = s.play(p); failures != nil {
			break
		}
	}
	return failures, p.service.Close()
}

// wait is a step that lets a length of time pass, or else the time until an instant.
type wait struct {
	where  string
	length time.Duration
	until  time.Time
}

func (s wait) play(p *player) []Failure {
	now, until := p.clock.Now(), s.until
	if until.IsZero() {
		until = now.Add(s.length)
	}
	switch {
	case until.Before(now):
		return failf(s.where, "the clock is already at %s, and cannot go back", now.In(until.Location()).Format(time.RFC3339Nano))
	case until.Year() > lastYear:
		return failf(s.where, "the clock cannot go past the year %d", lastYear)
	}
	p.clock.set(until)
	return nil
}

// An outcome sums up the answers to a step's calls.
type outcome struct {
	calls, allowed int
	longestHold    time.Duration
	last           *Answer // to the last call to arrive
	err            error
}

// send makes the step's call number i, and returns nil if that is refused as invalid.
func (o *outcome) send(service *server.Offline, request *rlsv3.RateLimitRequest, i int) *Answer {
	given, err := service.Call(request)
	if err != nil {
		o.err = cmp.Or(o.err, err)
		return nil
	}
	answer := &Answer{given.Response, given}
	if answer.allowed() {
		o.allowed++
	}
	if o.longestHold = max(o.longestHold, answer.Held); i == o.calls-1 {
		o.last = answer
	}
	return answer
}

func (o *outcome) check(where string, expectations []expectation) (failures []Failure) {
	if o.err != nil {
		return failf(where, "%v", o.err)
	}
	for _, e := range expectations {
		if expected, actual := e.compare(o); expected != actual {
			failures = append(failures, failf(e.where, "%s: expected %s, got %s", e.what, expected, actual)...)
		}
	}
	if failures != nil {
		failures[len(failures)-1].Notes = o.notes()
	}
	return failures
}

func (o *outcome) notes() []string {
	if limit := o.last.metadata("limit"); limit != "" {
		return []string{fmt.Sprintf("the last call was over the limit %q of the rule %s", limit, o.last.metadata("rule"))}
	}
	return o.last.Notes
}
