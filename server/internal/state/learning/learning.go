// Package learning keeps what settlements teach: the weight of each kind of call, and
// whether a bucket's weights are growing.
//
// Calls read and update this replica's copy, and never wait for a store. Replicas pool
// their updates through a Shared store in the background, so one replica's settlement
// reaches the others within about two syncs. While the store is away, each replica goes
// on learning by itself, and shares its updates when the store is back.
//
// What is learned is an estimate, and is not counted exactly once: an update whose reply
// is lost may be applied again, and at the bounds values are dropped.
package learning

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/background"
	"github.com/tollgate-rls/tollgate/internal/receipt/fine"
)

const (
	// MaxKinds bounds the predictions that are kept, on a replica and in the store.
	MaxKinds = 10_000
	// MaxTrends bounds the buckets whose growth is followed, on a replica and in the store.
	MaxTrends = 100_000
	// Lifetime is how long a prediction outlasts its last settlement.
	Lifetime = 10 * time.Minute

	// An update waits up to one interval to be written, and one more to be read.
	syncInterval = 200 * time.Millisecond
	// firstSyncWait is how long new rules are held up for what other replicas have learned.
	firstSyncWait = time.Second
)

// Options are what a Memory works with.
type Options struct {
	Shared Shared // nil for a replica that is alone
	Now    func() time.Time
	// Overflowed counts what a bound loses, by the name of its table.
	Overflowed func(what string)
	// Failed counts a sync that fails.
	Failed func()
}

// A Memory is one replica's copy of what has been learned. It is safe for concurrent use.
type Memory struct {
	Options
	kinds  *table[prediction, settlements] // by kind of call
	trends *table[trend, sample]           // by bucket
	// inUse is set while some rule needs what other replicas learn. Otherwise the store is
	// asked only when there is something to write.
	inUse atomic.Bool
}

// New returns a memory that is shared while Run does.
func New(options Options) *Memory {
	return &Memory{
		Options: options,
		kinds:   newTable[prediction, settlements]("learned_kinds", MaxKinds, options),
		trends:  newTable[trend, sample]("growth_trends", MaxTrends, options),
	}
}

// Weight implements descriptors.Learned.
func (m *Memory) Weight(kind []byte) (config.Amount, bool) {
	weight, ok := m.FineWeight(kind)
	return weight.Nearest(), ok
}

// FineWeight is Weight, not rounded. A bill looks for this method, and prefers it.
func (m *Memory) FineWeight(kind []byte) (fine.Weight, bool) {
	predicted := m.kinds.get(string(kind))
	if predicted.Lapses <= m.kinds.now() {
		return fine.Weight{}, false
	}
	return fine.FromFloat(max(predicted.Weight, 0) / float64(config.One)), true
}

// LearnWeight moves a kind's prediction towards the weight that one hit was settled at.
func (m *Memory) LearnWeight(kind []byte, weight fine.Weight) {
	m.kinds.apply(string(kind), settlements{{weight: weight.Millionths()}})
}

// LearnDoubtfulWeight is LearnWeight for a weight that would do harm as a prediction if it
// were an outlier. A kind that has no prediction then waits for a second settlement.
func (m *Memory) LearnDoubtfulWeight(kind []byte, weight fine.Weight) {
	m.kinds.apply(string(kind), settlements{{weight: weight.Millionths(), doubtful: true}})
}

// Growing returns how much longer max_growth refuses a bucket's calls.
func (m *Memory) Growing(bucket []byte) time.Duration {
	current := m.trends.get(string(bucket))
	if !current.Tripped {
		return 0
	}
	// A trend stays marked as tripped after its window, but refuses only until the end of it.
	return max(time.UnixMicro(current.End).Sub(m.Now()), 0)
}

// LearnGrowth adds a settled weight to a bucket's trend.
func (m *Memory) LearnGrowth(bucket []byte, weight fine.Weight, growth config.Growth) {
	m.trends.apply(string(bucket), sample{sum: weight.Float(), count: 1, heaviest: weight.Float(), growth: growth})
}

// ForgetGrowth starts a bucket's trend anew.
func (m *Memory) ForgetGrowth(bucket []byte) {
	m.trends.apply(string(bucket), sample{forget: true})
}

// Follow says whether any rule needs what other replicas learn. When one first
// does, it waits a moment to have that.
func (m *Memory) Follow(ctx context.Context, needed bool) {
	wasNeeded := m.inUse.Swap(needed)
	if wasNeeded || !needed {
		return
	}
	// A slow sync is left to finish by itself, and is not cut short with the wait.
	fetched := make(chan struct{})
	go func() {
		defer close(fetched)
		m.Sync(ctx)
	}()
	select {
	case <-fetched:
	case <-time.After(firstSyncWait):
	}
}

// Run syncs at each interval, and once more when ctx ends.
func (m *Memory) Run(ctx context.Context) {
	if m.Shared == nil {
		return
	}
	background.Loop{
		Period: syncInterval,
		Work: func(ctx context.Context) {
			// Stopping does not cut a sync short, which would leave its swaps in doubt.
			m.Sync(context.WithoutCancel(ctx))
		},
		Last: func(ctx context.Context) {
			// A replica that is stopping has updates to write, but no use for those of others.
			m.inUse.Store(false)
			m.Sync(ctx)
		},
	}.Run(ctx)
}

// Sync writes this replica's updates to the store, and reads those of the others.
func (m *Memory) Sync(ctx context.Context) {
	if m.Shared == nil {
		return
	}
	kindsErr := m.kinds.sync(ctx, m.inUse.Load())
	trendsErr := m.trends.sync(ctx, m.inUse.Load())
	if errors.Join(kindsErr, trendsErr) != nil {
		m.Failed()
	}
}
