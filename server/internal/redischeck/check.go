package redischeck

import (
	"context"
	"crypto/rand"
	"slices"
	"strings"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/config"
)

// A Check is one run, on the main Redis and any per-second one. Its steps are Inspect for
// each Redis, Try, and then Finish.
type Check struct {
	// ScratchName is random, and is in every key that the check names.
	ScratchName string
	Samples     *Samples
	Main        *Redis
	PerSecond   *Redis // or nil
}

// A Redis is one of those being checked.
type Redis struct {
	url          string
	storeTimeout time.Duration
	// lossLevel is how much it matters if keys with no TTL are lost, or "" if it does not.
	lossLevel Level

	// store is the check's own connection, which outlasts the trial's.
	store    *redis.Store
	scratch  *scratch
	log      warningLog
	failures []failure
	// isUnusable is set if there is no point in a trial.
	isUnusable bool
	// hasRefusals is set once the store has named the commands that Redis refuses.
	hasRefusals bool
	report      Report
}

// New prepares a check of what some rules need. areGiven is false for those of EveryFeature.
func New(settings config.Settings, rules *config.Rules, areGiven bool) *Check {
	const nameLength = 12
	c := &Check{ScratchName: "check-" + rand.Text()[:nameLength], Samples: NewSamples(rules, settings.RuleOptions)}
	c.Main = c.newRedis("Redis", settings.Redis.URL, settings.StoreTimeout)
	if settings.PerSecondRedis.URL != "" {
		c.PerSecond = c.newRedis("per-second Redis", settings.PerSecondRedis.URL, settings.StoreTimeout)
	}
	if !areGiven {
		// Nothing says that there will be any consumers to lose.
		c.Main.lossLevel = Warning
	} else if c.Samples.has("plans") {
		c.Main.lossLevel = Fault
	}
	return c
}

func (c *Check) newRedis(name, url string, storeTimeout time.Duration) *Redis {
	return &Redis{
		url:          url,
		storeTimeout: storeTimeout,
		scratch:      newScratch(c.ScratchName),
		report:       Report{Name: name, Topology: unknown, Servers: []Server{}, Tried: []string{}},
	}
}

// Each returns the main Redis, and then any per-second one.
func (c *Check) Each() []*Redis {
	if c.PerSecond == nil {
		return []*Redis{c.Main}
	}
	return []*Redis{c.Main, c.PerSecond}
}

// Hook must be on every connection to this Redis.
func (r *Redis) Hook() goredis.Hook { return r.scratch }

// Inspect learns what it can without a trial, through a store that stays open until Finish.
func (r *Redis) Inspect(ctx context.Context, store *redis.Store) {
	r.store = store
	r.reportWarnings()
	if err := r.inspect(ctx); err != nil {
		r.failures = []failure{{err: err}}
		r.isUnusable = true
		return
	}
	// The store has written as it opened, which a full Redis refuses.
	r.failures = r.scratch.takeFailures()
	r.isUnusable = slices.ContainsFunc(r.failures, func(f failure) bool { return causeOf(f.err).stopsAll })
}

// CanTry reports whether a trial could show more than Inspect has.
func (c *Check) CanTry() bool {
	return !slices.ContainsFunc(c.Each(), func(r *Redis) bool { return r.isUnusable })
}

// Try has a replica decide calls to the samples.
func (c *Check) Try(ctx context.Context, replica Replica) {
	for _, f := range replica.try(ctx, c.Samples) {
		if f.bySecond && c.PerSecond != nil {
			c.PerSecond.failures = append(c.PerSecond.failures, f)
		} else {
			c.Main.failures = append(c.Main.failures, f)
		}
	}
	c.Main.report.Tried = c.Samples.features()
	if c.PerSecond != nil {
		c.PerSecond.report.Tried = c.Samples.algorithmsBySecond()
	}
}

// NoteRefusals reports the commands that were refused to a store of the trial.
func (r *Redis) NoteRefusals(ctx context.Context, store *redis.Store) {
	refusals := store.Refusals(ctx)
	r.failures = slices.Concat(r.scratch.takeFailures(), r.failures)
	// After one refusal the store tries every command, and these rules may not need them all.
	hasFailed := slices.ContainsFunc(r.failures, func(f failure) bool { return f.feature != evictionCount })
	for _, refusal := range refusals {
		r.hasRefusals = true
		if strings.HasPrefix(refusal.Cost, "none") {
			continue
		}
		level := Fault
		if refusal.Harmless || !hasFailed {
			level = Warning
		}
		if refusal.Command == "keys" {
			r.report.add(level, "add ~tollgate:* to the user's ACL", "Redis refuses Tollgate's keys: %s", refusal.Cost)
			continue
		}
		fix := "add +" + refusal.Command + " to the user's ACL, or undo any rename-command"
		command := strings.ToUpper(strings.ReplaceAll(refusal.Command, "|", " "))
		r.report.add(level, fix, "Redis refuses %s: %s", command, refusal.Cost)
	}
}

// Finish deletes the scratch keys, and returns a report of each Redis. The trial's replica
// must have stopped.
func (c *Check) Finish(ctx context.Context) (reports []Report) {
	for _, r := range c.Each() {
		r.reportFailures()
		if !c.CanTry() {
			r.report.add(Unknown, "mend the fault, and check again", "the rules were not tried")
		}
		// What a store writes as it opens lapses in a few seconds, so only a trial can leave keys.
		isClean := r.scratch.cleanUp(asQuestion(ctx), r.store.Client())
		if c.CanTry() && !isClean {
			r.report.add(Warning, "delete the keys that match *"+c.ScratchName+"*", "some of the check's keys could not be deleted")
		}
		reports = append(reports, r.report)
	}
	return reports
}

// reportFailures adds a fault for each cause, with the features that it breaks.
func (r *Redis) reportFailures() {
	failures := slices.Concat(r.scratch.takeFailures(), r.failures)
	// The hook sees what Redis said. The stores' own errors may be only that it is failing.
	hasReply := slices.ContainsFunc(failures, func(f failure) bool { return isReply(f.err) })

	var order []cause
	byMessage := map[string][]failure{}
	for _, f := range failures {
		why := causeOf(f.err)
		isNamedRefusal := why.message == refused.message && r.hasRefusals
		isEcho := why.message == unreachable.message && hasReply && r.report.hasFault()
		if isNamedRefusal || isEcho {
			continue
		}
		if byMessage[why.message] == nil {
			order = append(order, why)
		}
		byMessage[why.message] = append(byMessage[why.message], f)
	}
	for _, why := range order {
		met := byMessage[why.message]
		if r.isUnusable {
			r.report.add(Fault, why.fix, "%s: %s", why.message, describe(met[0].err))
		} else {
			r.report.add(Fault, why.fix, "%s, which breaks %s: %s", why.message, featuresOf(met), describe(met[0].err))
		}
	}
}

func featuresOf(failures []failure) string {
	var names []string
	for _, f := range failures {
		names = append(names, f.feature)
	}
	return strings.Join(sortedSet(names), ", ")
}
