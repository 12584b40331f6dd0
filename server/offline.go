package server

import (
	"context"
	"errors"
	"log/slog"
	"slices"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/ruletest"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

func init() { ruletest.Start = startOffline }

// offline is a server for tests of rules. It is put together as any other, but it
// listens to nothing, reaches nothing, and takes its time from the test.
type offline struct {
	*server
	end context.CancelFunc
}

func startOffline(given config.Settings, rules *config.Rules, clock *ruletest.Clock) (ruletest.Service, error) {
	// Only what bears on answers is taken, so that no test touches a real store or webhook.
	settings := config.DefaultSettings()
	settings.RuleOptions, settings.Translation, settings.Answers = given.RuleOptions, given.Translation, given.Answers
	settings.AdminAddr, settings.Tracing, settings.Answers.DecisionMetadata = "", config.Tracing{}, true
	// A consumer's record is awaited in real time, and a busy machine must not cost it its plan.
	settings.StoreTimeout = config.MaxPeriod

	lifetime, end := context.WithCancel(context.Background())
	s := offline{&server{
		Settings: settings, log: slog.New(slog.DiscardHandler), lifetime: lifetime,
		virtualClock: &decision.Clock{Now: clock.Now, After: clock.After},
	}, end}
	for _, step := range []func() error{s.startTelemetry, s.openStores, s.startDecider} {
		if err := step(); err != nil {
			return nil, errors.Join(err, s.Close())
		}
	}
	s.applyRules(rules, nil)
	return s, nil
}

func (s offline) Call(request *rlsv3.RateLimitRequest) (_ *ruletest.Answer, err error) {
	d := decision.Acquire()
	defer d.Release()
	if d.Message, err = proto.Marshal(request); err != nil {
		return nil, err
	}
	if err := s.decider.Decide(s.lifetime, d); err != nil {
		return nil, err
	}
	answer := &ruletest.Answer{Held: d.Held, Levels: levelsOf(d)}
	for _, e := range d.Explain() {
		if answer.Rule == "" {
			answer.Rule = e.Rule
		}
		for _, note := range e.Notes {
			answer.Notes = append(answer.Notes, e.Descriptor+": "+note)
		}
	}
	answer.RateLimitResponse, err = d.Response.Proto()
	return answer, err
}

// levelsOf starts with the limit that was exceeded, and then those of the statuses.
func levelsOf(d *decision.Decision) (levels []ruletest.Level) {
	checks := []*decision.Check{d.Culprit}
	for _, verdict := range d.Verdicts {
		checks = append(checks, verdict.Speaker())
	}
	for i := range d.Checks {
		checks = append(checks, &d.Checks[i])
	}
	for _, c := range checks {
		if c == nil {
			continue
		}
		level := ruletest.Level{Limit: c.Limit.Label, Remaining: c.Remaining()}
		if c.Holder == descriptors.Group {
			level.Limit = "group " + level.Limit
		}
		if !slices.Contains(levels, level) {
			levels = append(levels, level)
		}
	}
	return levels
}

func (s offline) Write(entry policy.Entry) error { return s.policy.Write(s.lifetime, entry) }

func (s offline) Close() (err error) {
	s.end()
	s.background.Wait()
	for _, closer := range slices.Backward(s.closers) {
		err = errors.Join(err, closer())
	}
	return err
}
