// Package learning keeps what settlements teach: the weight of each kind of call,
// and whether a bucket's weights are growing. Calls read this replica's copy, and
// replicas pool what they learn through a Shared store, off the request path.
package learning

import (
	"context"
	"errors"
	"math"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/config"
)

const (
	// MaxKinds bounds the predictions that are kept, on a replica and in the store.
	MaxKinds = 10_000
	// MaxTrends does the same for growth.
	MaxTrends = 100_000
	// Lifetime is how long a prediction outlasts its last settlement. A kind that is
	// refused as too heavy never settles again, so this is its next chance.
	Lifetime = 10 * time.Minute
	// Each settlement moves a prediction a third of the way.
	retained = 2.0 / 3

	// A lesson waits one interval to be written, and one more to be read.
	syncInterval = 200 * time.Millisecond
)

// Options are what a Memory works with.
type Options struct {
	Shared Shared // nil for a replica that is alone
	Now    func() time.Time
	// Overflowed counts what a bound loses, and Failed a sync that fails.
	Overflowed func(what string)
	Failed     func()
}

// A Memory is one replica's. It is safe for concurrent use.
type Memory struct {
	Options
	kinds  *book[prediction, settlements]
	trends *book[trend, sample] // by bucket
	inUse  atomic.Bool
}

// New returns a memory that is shared while Run does.
func New(options Options) *Memory {
	return &Memory{
		Options: options,
		kinds:   newBook[prediction, settlements]("learned_kinds", MaxKinds, options),
		trends:  newBook[trend, sample]("growth_trends", MaxTrends, options),
	}
}

// Weight implements descriptors.Learned.
func (m *Memory) Weight(kind []byte) (config.Amount, bool) {
	p, ok := m.kinds.recall(string(kind))
	return config.Amount(math.Round(p.Weight)), ok
}

// LearnWeight moves a kind's prediction towards a settled weight.
func (m *Memory) LearnWeight(kind []byte, weight config.Amount) {
	m.kinds.learn(string(kind), settlements{first: float64(weight), retained: retained, added: (1 - retained) * float64(weight)})
}

// Growing returns how much longer max_growth refuses a bucket's calls.
func (m *Memory) Growing(bucket []byte) time.Duration {
	if t, _ := m.trends.recall(string(bucket)); t.Tripped {
		return max(time.UnixMicro(t.End).Sub(m.Now()), 0)
	}
	return 0
}

// LearnGrowth adds a settled weight to a bucket's trend.
func (m *Memory) LearnGrowth(bucket []byte, weight config.Amount, growth config.Growth) {
	m.trends.learn(string(bucket), sample{sum: weight.Float(), count: 1, growth: growth})
}

// ForgetGrowth starts a bucket's trend anew.
func (m *Memory) ForgetGrowth(bucket []byte) { m.trends.learn(string(bucket), sample{forget: true}) }

// Follow says whether any rule needs what other replicas learn. When one first
// does, it waits a moment to have that.
func (m *Memory) Follow(ctx context.Context, needed bool) {
	if m.inUse.Swap(needed) || !needed {
		return
	}
	fetched := make(chan struct{})
	go func() {
		defer close(fetched)
		m.Sync(ctx)
	}()
	select {
	case <-fetched:
	case <-time.After(time.Second):
	}
}

// Run syncs at each interval, and once more when ctx ends.
func (m *Memory) Run(ctx context.Context) {
	ticker := time.NewTicker(syncInterval)
	defer ticker.Stop()
	for m.Shared != nil && ctx.Err() == nil {
		select {
		case <-ctx.Done():
			m.inUse.Store(false)
		case <-ticker.C:
		}
		m.Sync(context.WithoutCancel(ctx))
	}
}

// Sync writes this replica's lessons to the store, and reads its peers'.
func (m *Memory) Sync(ctx context.Context) {
	if m.Shared != nil && errors.Join(m.kinds.sync(ctx, m.inUse.Load()), m.trends.sync(ctx, m.inUse.Load())) != nil {
		m.Failed()
	}
}
