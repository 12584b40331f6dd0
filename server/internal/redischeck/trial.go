package redischeck

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	commonv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/state/banlist"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
)

const (
	// callsOver is how many calls go past a sample's amount. It is enough to earn a ban.
	callsOver = 3
	// crowdSize is how many callers it takes to reach every server of a large cluster.
	crowdSize = 128
)

// A Replica is the parts of a started replica that a trial uses. Its rules are the samples'.
type Replica struct {
	Decider *decision.Decider
	Policy  *policy.Store
	Bans    *banlist.List
	History *history.Recorder
}

// A failure is an error that a feature met.
type failure struct {
	feature string
	err     error
	// bySecond is set if the feature would use a per-second Redis.
	bySecond bool
}

// try uses each sample as Envoy and an operator would. It goes on after a failure, so that
// one run shows them all.
func (r Replica) try(ctx context.Context, samples *Samples) (failures []failure) {
	note := func(feature string, err error) {
		if err != nil {
			failures = append(failures, failure{feature: feature, err: err})
		}
	}
	if samples.has("plans") {
		note("plans", r.tryRecords(ctx))
	}
	for i, one := range samples.list {
		err := r.trySample(ctx, one)
		if err == nil && i == 0 {
			_, err = r.call(ctx, crowdOf(one)...)
		}
		if err != nil {
			failures = append(failures, failure{feature: one.features()[0], err: err, bySecond: one.bySecond})
		}
	}
	if samples.has("bans") {
		note("bans", r.tryBans(ctx))
	}
	if samples.has("history") {
		note("history", r.tryHistory(ctx))
	}
	return failures
}

func (r Replica) tryRecords(ctx context.Context) error {
	key := policy.Key{Kind: policy.Consumer, Domain: sampleDomain, ID: "recorded"}
	if err := r.Policy.Write(ctx, policy.Entry{Key: key, Record: new(policy.Record)}); err != nil {
		return err
	}
	page, _, err := r.Policy.List(ctx, key, policy.Key{}, 1)
	if err != nil {
		return err
	}
	if len(page) == 0 {
		return errors.New("a consumer that was just written is not there")
	}
	return r.Policy.Write(ctx, policy.Entry{Key: key})
}

// errMiscounted is for a Redis that reports no error, and yet gives wrong answers.
var errMiscounted = errors.New("calls are miscounted")

func (r Replica) trySample(ctx context.Context, one sample) error {
	err := r.spend(ctx, one, one.name)
	if errors.Is(err, errMiscounted) {
		// The day's window may have ended in the middle.
		err = r.spend(ctx, one, one.name+"-again")
	}
	return err
}

// spend calls a sample until it is over its limit, and then brings back the receipts.
func (r Replica) spend(ctx context.Context, one sample, caller string) error {
	amount := int(one.limit.Amount / config.One)
	var receipts []string
	admitted := 0
	for range amount + callsOver {
		answer, err := r.call(ctx, descriptor(sampleKey, one.name, callerKey, caller))
		if err != nil {
			return err
		}
		if !answer.over {
			admitted++
		}
		if answer.receipt != "" {
			receipts = append(receipts, answer.receipt)
		}
	}
	for _, receipt := range receipts {
		entries := []string{"tollgate.receipt", receipt}
		if one.isMetered {
			entries = append(entries, "meter", one.name, "amount", "2")
		}
		if _, err := r.call(ctx, descriptor(entries...)); err != nil {
			return err
		}
	}

	// Limits by the second refill meanwhile, and the others here may deny by more than their amounts.
	isExact := !one.bySecond && !one.isGuarded && one.algorithm != backend.Estimated
	if isExact && (admitted == 0 || admitted > amount) {
		return fmt.Errorf("%w: a limit of %d admitted %d", errMiscounted, amount, admitted)
	}
	return nil
}

// crowdOf returns the descriptors of one call whose keys lie all over Redis.
func crowdOf(one sample) (descriptors []*commonv3.RateLimitDescriptor) {
	for i := range crowdSize {
		descriptors = append(descriptors, descriptor(sampleKey, one.name, callerKey, strconv.Itoa(i)+"-of-many"))
	}
	return descriptors
}

func (r Replica) tryBans(ctx context.Context) error {
	if err := r.Bans.Sync(ctx); err != nil {
		return err
	}
	for _, ban := range r.Bans.InForce() {
		if _, err := r.Bans.Lift(ctx, ban.Bucket); err != nil {
			return err
		}
	}
	return nil
}

// tryHistory writes what the calls used, and reads it as a report does.
func (r Replica) tryHistory(ctx context.Context) error {
	if err := r.History.Flush(ctx); err != nil {
		return err
	}
	domain := r.History.Domain(sampleDomain)
	now := time.Now()
	span, err := domain.SpanOfTotals(now.Add(-time.Hour), now)
	if err != nil {
		return err
	}
	// The shards are read side by side, or a distant Redis would take a long time.
	var reads errgroup.Group
	for shard := range history.Shards {
		reads.Go(func() error { return domain.VisitShard(ctx, shard, span, func(history.Portion) {}) })
	}
	return reads.Wait()
}

// An answer is what a trial needs of a decision.
type answer struct {
	over    bool
	receipt string
}

func (r Replica) call(ctx context.Context, descriptors ...*commonv3.RateLimitDescriptor) (answer, error) {
	if err := ctx.Err(); err != nil {
		return answer{}, err
	}
	message, err := proto.Marshal(&rlsv3.RateLimitRequest{Domain: sampleDomain, Descriptors: descriptors})
	if err != nil {
		return answer{}, err
	}
	d := decision.Acquire()
	defer d.Release()
	d.Message = message
	if err := r.Decider.Decide(ctx, d); err != nil {
		return answer{}, err
	}
	return answer{over: d.Over, receipt: d.IssuedReceipt()}, nil
}

// descriptor takes keys and values in turn.
func descriptor(texts ...string) *commonv3.RateLimitDescriptor {
	d := new(commonv3.RateLimitDescriptor)
	for pair := range slices.Chunk(texts, 2) {
		d.Entries = append(d.Entries, &commonv3.RateLimitDescriptor_Entry{Key: pair[0], Value: pair[1]})
	}
	return d
}
