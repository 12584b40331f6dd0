package admin

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/observe/activity"
	"github.com/tollgate-rls/tollgate/server/internal/observe/unmatched"
)

// reportVersion changes only if earlier releases would misread a report. They skip
// fields that they do not know, and take a replica of another version to be silent.
const reportVersion = 1

const (
	maxReportSize = 32 << 10
	// A report lists more than the overview shows, since what leads in the sum may
	// lead on no one replica.
	rulesReported, keysReported, patternsReported = 24, 32, 32
)

// A report is what a replica tells the others of itself, as JSON in Redis.
type report struct {
	Version int `json:"version"`
	standing
	Stopped   bool                `json:"stopped,omitempty"`
	Calls     Traffic             `json:"calls"`
	Rules     []ruleTraffic       `json:"rules,omitempty"`
	Throttled []throttledKey      `json:"throttled,omitempty"`
	Unmatched []unmatched.Pattern `json:"unmatched,omitempty"`

	id  string
	age time.Duration
}

// A standing is who a replica is, and which rules it has.
type standing struct {
	Name          string    `json:"name,omitempty"`
	StartedAt     time.Time `json:"started_at,omitzero"`
	RulesVersion  string    `json:"rules_version,omitempty"`
	RulesLoadedAt time.Time `json:"rules_loaded_at,omitzero"`
	RulesError    string    `json:"rules_error,omitempty"`
}

// A Reporter says what this replica has seen, and gathers what the others have.
type Reporter struct {
	Activity  *Activity
	Unmatched *unmatched.Tally
	Health    func() Health
	Redis     *activity.Redis // or nil
	StartedAt time.Time
	Log       *slog.Logger

	rules atomic.Pointer[loadedRules]
}

type loadedRules struct {
	at      time.Time
	version func() string
}

// Follow takes note of the rules in force.
func (r *Reporter) Follow(rules *config.Rules) {
	r.rules.Store(&loadedRules{time.Now().UTC(), sync.OnceValue(func() string { return versionOf(rules) })})
}

// ForOthers returns the observer for a replica with no console of its own. It keeps
// only what a report holds, and nothing while no reports are sent.
func (r *Reporter) ForOthers() decision.Observer { return forOthers{r} }

type forOthers struct{ *Reporter }

func (o forOthers) Observe(d *decision.Decision) {
	if o.Redis.SharesReports() {
		o.Activity.observeRules(d)
	}
}

// Run samples the activity and posts a report of it, until ctx ends. Its last
// report says that the replica has stopped.
func (r *Reporter) Run(ctx context.Context) {
	// Posting has its own goroutine, so that a slow Redis cannot stretch a span.
	sampled := make(chan struct{}, 1)
	var posting sync.WaitGroup
	if r.Redis != nil {
		posting.Go(func() { r.keepPosting(context.WithoutCancel(ctx), sampled) })
	}
	ticker := time.NewTicker(SampleInterval)
	defer ticker.Stop()
	for {
		select {
		case sampled <- struct{}{}:
		default:
		}
		select {
		case <-ticker.C:
			r.Activity.Sample()
		case <-ctx.Done():
			r.Activity.Sample()
			close(sampled)
			posting.Wait()
			return
		}
	}
}

func (r *Reporter) keepPosting(ctx context.Context, sampled <-chan struct{}) {
	// One failure is more likely the start of an outage, which the store logs.
	const failuresToWarn = 3
	failures := 0
	for range sampled {
		err := r.post(ctx, false)
		if err == nil || errors.Is(err, activity.ErrUnreachable) {
			failures = 0
		} else if failures++; failures == failuresToWarn {
			r.Log.Warn("cannot report to Redis, so other replicas' consoles leave this one out", "error", err)
		}
	}
	if failures == 0 {
		_ = r.post(ctx, true) // without it, the others notice in a few seconds
	}
}

func (r *Reporter) post(ctx context.Context, stopped bool) error {
	if !r.Redis.SharesReports() {
		return nil
	}
	own := r.report(true)
	own.Stopped = stopped
	text, err := own.encode()
	if err != nil {
		return err
	}
	return r.Redis.PostReport(ctx, text)
}

func (r *Reporter) report(forRedis bool) report {
	const longestError = 1000
	health := r.Health()
	own := report{
		Version:   reportVersion,
		standing:  standing{Name: health.Replica, StartedAt: r.StartedAt.UTC(), RulesError: health.RulesError[:min(len(health.RulesError), longestError)]},
		Throttled: r.Activity.throttled.top(keysReported, forRedis), Unmatched: r.Unmatched.Patterns(time.Now()),
	}
	own.Calls, own.Rules = r.Activity.busiest(rulesReported)
	if forRedis {
		own.Unmatched = first(own.Unmatched, patternsReported)
	}
	if rules := r.rules.Load(); rules != nil {
		own.RulesVersion, own.RulesLoadedAt = rules.version(), rules.at
	}
	if r.Redis != nil {
		own.id = r.Redis.Door.Store.ReplicaID()
	}
	return own
}

// encode halves the longest of the lists until the report fits.
func (r report) encode() (string, error) {
	for {
		text, err := json.Marshal(r)
		if err != nil || len(text) <= maxReportSize || len(r.Rules)+len(r.Throttled)+len(r.Unmatched) == 0 {
			return string(text), err
		}
		switch rules, keys, patterns := encodedSize(r.Rules), encodedSize(r.Throttled), encodedSize(r.Unmatched); max(rules, keys, patterns) {
		case patterns:
			r.Unmatched = r.Unmatched[:len(r.Unmatched)/2]
		case keys:
			r.Throttled = r.Throttled[:len(r.Throttled)/2]
		default:
			r.Rules = r.Rules[:len(r.Rules)/2]
		}
	}
}

func encodedSize[T any](list []T) int {
	if len(list) == 0 {
		return 0
	}
	text, _ := json.Marshal(list) // the whole report has just been encoded
	return len(text)
}
