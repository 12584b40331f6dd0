// Package decision is the one path that every call takes, whichever transport brought it
// and in tests of rules too. stages.go lists the steps of that path.
//
// The package owns no state that outlasts a call. Buckets are in a store, and consumers,
// bans and learned weights are in the collaborators that Options names. Whatever counts,
// bills or shows calls is an Observer, and reads the same Decision that made the answer.
package decision

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/bans"
	"github.com/tollgate-rls/tollgate/server/internal/state/banlist"
	"github.com/tollgate-rls/tollgate/server/internal/state/learning"
	"github.com/tollgate-rls/tollgate/server/internal/state/marks"
	"github.com/tollgate-rls/tollgate/server/internal/state/settled"
	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

// ErrNoRules is returned until the first rules have arrived.
var ErrNoRules = errors.New("no rules are loaded yet")

// An Observer is told of every decision, those that failed included, before the answer
// is sent. So it must not wait. It must keep no reference to the Decision, which is used
// again for another call.
type Observer interface{ Observe(*Decision) }

// A Clock tells the time and lets it pass.
type Clock struct {
	Now   func() time.Time
	After func(time.Duration) <-chan time.Time
}

// Options are a Decider's collaborators and settings.
type Options struct {
	Store   backend.Store
	Policy  *policy.Store
	Learned *learning.Memory
	Bans    *banlist.List
	// Settled, if nil, is made with no Redis to remember older settlements in.
	Settled *settled.Register
	Clock   Clock

	// Answers says which headers and metadata to send, and whether denials are only for show.
	Answers config.Answers
	// PolicyTimeout is the longest that a call waits for a consumer's record.
	PolicyTimeout time.Duration
	// MaxHeld bounds the calls that may be waiting for a limit at one time. A large one counts as several.
	MaxHeld int

	// Observers are told of each decision, in this order.
	Observers []Observer
	// PlanMissing is told when a record names a plan that the rules lack.
	PlanMissing func(domain, plan string)
	// Banned is told of each new ban, on one replica. It must not wait.
	Banned func(*bans.Ban, *config.Limit)
	// Note, if set, may append to b what a charge is to carry in its receipt. It must not wait.
	Note func(b []byte, d *Decision, c Check) []byte
	// Reset, if set, is told of each bucket that Inspect has reset.
	Reset func(context.Context, Check) error
	// Tripped is told of each call that trips an acceleration guard.
	Tripped func()
	// Overflowed counts something that a bound turned away.
	Overflowed func(what string)
}

// A Decider answers calls. It is safe for concurrent use.
//
// A call is decided under the one rule set that it was matched against, even if the rules
// are replaced while it waits. It is charged in all of its buckets or, apart from limits
// with charge: always, in none. A call that needs no wait allocates nothing unless its
// answer has headers or a receipt.
type Decider struct {
	Options
	// id tells this replica's receipts from the others'.
	id    uint64
	index atomic.Pointer[descriptors.Index]

	// room has the calls that may wait for a limit, and waiters those of them that are delayed.
	// released is closed to end their waits.
	room     waitingRoom
	waiters  waiters
	released chan struct{}

	// live is nil, except in the copy that makes a dry run. There it is the Decider of real calls.
	live *Decider
}

// New returns a Decider that awaits its rules.
func New(options Options) *Decider {
	if options.Settled == nil {
		options.Settled = settled.NewRegister(options.Store, nil)
	}
	return &Decider{Options: options, id: rand.Uint64(), released: make(chan struct{})}
}

// SetRules puts rules in force for the calls that follow.
func (decider *Decider) SetRules(index *descriptors.Index) { decider.index.Store(index) }

// Rules returns the rules in force, or nil.
func (decider *Decider) Rules() *descriptors.Index { return decider.index.Load() }

// Match decodes d.Message and finds its rules.
func (decider *Decider) Match(d *Decision) error {
	index := decider.Rules()
	if index == nil {
		return ErrNoRules
	}
	if err := wire.Decode(d.Message, &d.Call); err != nil {
		return err
	}
	// To answer OK would lift the limits of a source that is only late.
	if index.Incomplete && index.Domain(d.Call.Domain) == nil {
		return ErrNoRules
	}
	return d.Match(index, &d.Call)
}

func (decider *Decider) marks() marks.Marks { return marks.In(decider.Store) }
