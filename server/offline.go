package server

import (
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

// Offline is one replica in memory, for trying rules. It is put together as any other,
// but it listens to nothing, reaches nothing, and takes its time from its user.
type Offline struct {
	replica *replica
	stop    func() error
}

// An OfflineAnswer is what Envoy would get, and some of how it came about.
type OfflineAnswer struct {
	Response *rlsv3.RateLimitResponse
	// Held is how long the call waited for its turn.
	Held time.Duration
	// Rule is that of the first descriptor that has one.
	Rule string
	// Levels has each limit that applied. The one that speaks for the call is first.
	Levels []LimitLevel
	// Notes say why descriptors met no rule or limit.
	Notes []string
}

// A LimitLevel is what a limit has left after a call.
type LimitLevel struct {
	Limit     string
	Remaining config.Amount
}

// StartOffline returns a replica with full buckets and no consumers. It tells the time
// by now, and holds calls by after, which stand in for time.Now and time.After.
func StartOffline(
	given config.Settings, rules *config.Rules, now func() time.Time, after func(time.Duration) <-chan time.Time,
) (*Offline, error) {
	r := newReplica(offlineSettings(given), slog.New(slog.DiscardHandler), decision.Clock{Now: now, After: after})
	if err := r.start(rules, nil); err != nil {
		return nil, errors.Join(err, r.stop())
	}
	return &Offline{replica: r, stop: sync.OnceValue(r.stop)}, nil
}

// offlineSettings takes only what bears on answers, so that no test touches a real store or webhook.
func offlineSettings(given config.Settings) config.Settings {
	settings := config.DefaultSettings()
	settings.RuleOptions = given.RuleOptions
	settings.Translation = given.Translation
	settings.Answers = given.Answers
	settings.Answers.DecisionMetadata = true
	settings.AdminAddr = ""
	settings.Tracing = config.Tracing{}
	// A consumer's record is awaited in real time, and a busy machine must not cost it its plan.
	settings.StoreTimeout = config.MaxPeriod
	return settings
}

// Call decides a request, and returns once any wait for its turn is over.
func (o *Offline) Call(request *rlsv3.RateLimitRequest) (_ *OfflineAnswer, err error) {
	d := decision.Acquire()
	defer d.Release()
	if d.Message, err = proto.Marshal(request); err != nil {
		return nil, err
	}
	if err := o.replica.decider.Decide(o.replica.life.ctx, d); err != nil {
		return nil, err
	}
	answer := &OfflineAnswer{Held: d.Held, Levels: levelsOf(d)}
	for _, explanation := range d.Explain() {
		if answer.Rule == "" {
			answer.Rule = explanation.Rule
		}
		for _, note := range explanation.Notes {
			answer.Notes = append(answer.Notes, explanation.Descriptor+": "+note)
		}
	}
	answer.Response, err = d.Response.Proto()
	return answer, err
}

// levelsOf starts with the limit that was exceeded, and then those of the statuses.
func levelsOf(d *decision.Decision) (levels []LimitLevel) {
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
		level := LimitLevel{Limit: c.Limit.Label, Remaining: c.Remaining()}
		if c.Holder == descriptors.Group {
			level.Limit = "group " + level.Limit
		}
		// A check can be in the list up to three times, and keeps its first position.
		if !slices.Contains(levels, level) {
			levels = append(levels, level)
		}
	}
	return levels
}

// Write stores the record of a consumer or a group, or deletes it if the entry has none.
func (o *Offline) Write(entry policy.Entry) error {
	return o.replica.stores.policy.Write(o.replica.life.ctx, entry)
}

// Close ends the replica's background work.
func (o *Offline) Close() error { return o.stop() }
