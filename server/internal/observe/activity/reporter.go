package activity

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/background"
	"github.com/tollgate-rls/tollgate/internal/usertext"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/observe/unmatched"
)

// Health is the state of this replica's store and rules.
type Health struct {
	Replica      string    `json:"replica"`
	Store        string    `json:"store"`
	StoreUp      bool      `json:"store_up"`
	Replicas     int       `json:"replicas"`
	PolicyLasts  bool      `json:"policy_lasts"`
	PolicyLost   bool      `json:"policy_lost"`
	RulesTriedAt time.Time `json:"rules_tried_at,omitzero"`
	RulesError   string    `json:"rules_error,omitempty"`
}

// A Reporter tells the other replicas what this one has seen, and gathers what they have.
// It posts after each sample. A post that fails is not repeated, since the next has it all.
type Reporter struct {
	Recent    *Recent
	Unmatched *unmatched.Tally
	Health    func() Health
	Redis     *Redis // or nil
	StartedAt time.Time
	Log       *slog.Logger

	rules atomic.Pointer[loadedRules]
}

type loadedRules struct {
	at      time.Time
	version func() string
}

// Follow takes note of the rules in force. Their version is worked out when it is first
// asked for, so that a reload does not wait for it.
func (r *Reporter) Follow(rules *config.Rules) {
	r.rules.Store(&loadedRules{
		at:      time.Now().UTC(),
		version: sync.OnceValue(func() string { return versionOf(rules) }),
	})
}

// ForOthers returns the observer for a replica that has Redis but no console of its own.
// It keeps only what a report holds, and nothing while no reports are sent.
func (r *Reporter) ForOthers() decision.Observer { return forOthers{r} }

type forOthers struct{ *Reporter }

func (o forOthers) Observe(d *decision.Decision) {
	if o.Redis.sharesReports() && isTraffic(d) {
		o.Recent.countRules(d)
	}
}

// Run samples the recent traffic and posts a report of it, until ctx ends. Its last
// report says that the replica has stopped.
func (r *Reporter) Run(ctx context.Context) {
	// Posting has its own loop, so that a slow Redis cannot stretch a span. It is stopped
	// after the sampling, so that the last report has the last calls.
	sampled := background.NewSignal()
	postingCtx, stopPosting := context.WithCancel(context.WithoutCancel(ctx))
	var posting sync.WaitGroup
	if r.Redis != nil {
		p := &poster{reporter: r, sampled: sampled}
		posting.Go(func() { p.run(postingCtx) })
	}

	sampled.Send() // so that the others hear of this replica at once
	background.Loop{
		Period: SampleInterval,
		Work: func(context.Context) {
			r.Recent.sample()
			sampled.Send()
		},
		Last: func(context.Context) { r.Recent.sample() },
	}.Run(ctx)

	stopPosting()
	posting.Wait()
}

// A poster posts a report for each sample, and warns if Redis keeps refusing them.
type poster struct {
	reporter *Reporter
	sampled  background.Signal
	failures int // in a row
}

func (p *poster) run(ctx context.Context) {
	background.Loop{Wake: p.sampled, Work: p.postSample, Last: p.postLast}.Run(ctx)
}

func (p *poster) postSample(ctx context.Context) {
	// One failure is more likely the start of an outage, which the store logs.
	const failuresToWarn = 3
	// Stopping does not cut a post short, or it would count as a failure and cost the last one.
	err := p.post(context.WithoutCancel(ctx), false)
	if err == nil || errors.Is(err, errUnreachable) {
		p.failures = 0
		return
	}
	p.failures++
	if p.failures == failuresToWarn {
		p.reporter.Log.Warn("cannot report to Redis, so other replicas' consoles leave this one out", "error", err)
	}
}

// postLast says that the replica has stopped, unless posts are failing. Without that, the
// others notice in a few seconds.
func (p *poster) postLast(ctx context.Context) {
	if len(p.sampled) > 0 { // a sample came just before the stop
		p.postSample(ctx)
	}
	if p.failures == 0 {
		_ = p.post(ctx, true)
	}
}

func (p *poster) post(ctx context.Context, stopped bool) error {
	redis := p.reporter.Redis
	if !redis.sharesReports() {
		return nil
	}
	own := p.reporter.ownReport(true)
	own.Stopped = stopped
	text, err := own.encode()
	if err != nil {
		return err
	}
	return redis.post(ctx, text)
}

// ownReport describes this replica. One that is forRedis has fewer patterns, and no
// descriptor value that Redis would not see anyway.
func (r *Reporter) ownReport(forRedis bool) consoleReport {
	const longestError = 1000
	health := r.Health()
	own := consoleReport{
		Version: reportVersion,
		ReplicaInfo: ReplicaInfo{
			Name:       health.Replica,
			StartedAt:  r.StartedAt.UTC(),
			RulesError: usertext.Clip(health.RulesError, longestError),
		},
		Throttled: r.Recent.throttled.top(bucketsReported, forRedis),
		Unmatched: r.Unmatched.Patterns(time.Now()),
	}
	own.Calls, own.Rules = r.Recent.busiest(rulesReported)
	if forRedis {
		own.Unmatched = first(own.Unmatched, patternsReported)
	}
	if rules := r.rules.Load(); rules != nil {
		own.RulesVersion = rules.version()
		own.RulesLoadedAt = rules.at
	}
	if r.Redis != nil {
		own.id = r.Redis.ownID()
	}
	return own
}
