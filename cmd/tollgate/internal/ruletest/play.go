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
	// Where is the file and line of the expectation, or of the step.
	Where   string
	Message string
	// Notes may say why. Of a step's failures, only the last has them.
	Notes []string
}

// failf returns one failure, in the form that a step returns.
func failf(where, format string, args ...any) []Failure {
	return []Failure{{Where: where, Message: fmt.Sprintf(format, args...)}}
}

// A player holds the state of a test while it runs.
type player struct {
	replica *server.Offline
	clock   *virtualClock
	// receipts has those of each step with an id that are not yet returned, the oldest first.
	receipts map[*callStep][]string
}

// Run plays the test on a replica of its own. It stops at the first step that fails, since
// those after it would start from the wrong state. An error is no verdict on the rules: it
// means that the replica could not be started or closed.
func (t *Test) Run(settings config.Settings, rules *config.Rules) ([]Failure, error) {
	clock := new(virtualClock)
	clock.set(t.start)
	replica, err := server.StartOffline(settings, rules, clock.now, clock.after)
	if err != nil {
		return nil, err
	}
	p := &player{
		replica:  replica,
		clock:    clock,
		receipts: map[*callStep][]string{},
	}
	failures := p.playUntilFailure(t.steps)
	return failures, replica.Close()
}

func (p *player) playUntilFailure(steps []step) []Failure {
	for _, s := range steps {
		if failures := s.play(p); failures != nil {
			return failures
		}
	}
	return nil
}

// An outcome sums up the answers to a step's calls.
type outcome struct {
	calls       int // how many the step makes
	allowed     int
	longestHold time.Duration
	// last is the answer to the last call to arrive.
	last *server.OfflineAnswer
	// err is the first error that any call met.
	err error
}

// send makes the step's call number i. It returns nil if the call gets an error and no answer.
func (o *outcome) send(replica *server.Offline, request *rlsv3.RateLimitRequest, i int) *server.OfflineAnswer {
	answer, err := replica.Call(request)
	if err != nil {
		o.err = cmp.Or(o.err, err)
		return nil
	}
	if isAllowed(answer) {
		o.allowed++
	}
	o.longestHold = max(o.longestHold, answer.Held)

	// Calls that are held can end after those that arrived later, so order of ending is no guide.
	if i == o.calls-1 {
		o.last = answer
	}
	return answer
}

// check returns a failure for each expectation that was not met.
func (o *outcome) check(where string, expectations []expectation) []Failure {
	// A call that got no answer fails its step, even one that expects nothing.
	if o.err != nil {
		return failf(where, "%v", o.err)
	}
	var failures []Failure
	for _, e := range expectations {
		expected, actual := e.compare(o)
		if expected != actual {
			failures = append(failures, failf(e.where, "%s: expected %s, got %s", e.what, expected, actual)...)
		}
	}
	if failures != nil {
		failures[len(failures)-1].Notes = o.notes()
	}
	return failures
}

// notes says which limit the last call was over, or else why any descriptor met no limit.
func (o *outcome) notes() []string {
	limit := metadataOf(o.last, "limit")
	if limit == "" {
		return o.last.Notes
	}
	rule := metadataOf(o.last, "rule")
	return []string{fmt.Sprintf("the last call was over the limit %q of the rule %s", limit, rule)}
}
