package wire

import (
	"context"
	"errors"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
)

const (
	// SmallCallSize is the most bytes that a call can have and never meet a Gate.
	SmallCallSize = 16 << 10
	// FirstWindow is how much of a call a client may send unasked. It has room for the largest
	// headers that Envoy takes by default, four times over, so such a call costs no round trip.
	FirstWindow = 256 << 10
)

// The three rooms of a Gate, in bytes.
const (
	startsRoom = 16 << 20
	restsRoom  = 2 * MaxCallSize
	workRoom   = 16 << 20
)

// maxWait is the longest that a call waits for a room.
const maxWait = 10 * time.Second

// ErrBusy is returned for a large call that got no turn.
var ErrBusy = errors.New("too many large calls are in flight; try again, or keep the call within 16 KiB")

// A Gate is the one bound on the memory of a port's large calls, whichever transport brings them.
// Small calls never meet it, so large ones cannot hold them up. It is safe for concurrent use.
//
// A large call takes its share of up to three rooms, in this order, and keeps them until it is
// answered or a limit holds it:
//
//   - Start is for the bytes that its client sends unasked. They are on their way, so the call
//     cannot wait for this room.
//   - AwaitRest is for the bytes past FirstWindow, which flow control keeps at the client.
//   - AwaitWork is for decoding and deciding it, which can take fifty times its size.
//
// The rooms are apart so that a client which is slow to send never stands in the way of a call
// that has arrived. Calls enter each in the order that they came.
type Gate struct {
	starts, rests, work *semaphore.Weighted
	refused             func()
}

// NewGate returns a Gate with no calls inside, which tells of each that it refuses.
func NewGate(refused func()) *Gate {
	return &Gate{
		starts:  semaphore.NewWeighted(startsRoom),
		rests:   semaphore.NewWeighted(restsRoom),
		work:    semaphore.NewWeighted(workRoom),
		refused: refused,
	}
}

// A Turn is one call's share of a Gate's rooms. It may be ended while another goroutine waits in it.
type Turn struct {
	gate *Gate

	mu                sync.Mutex
	start, rest, work int64
	ended             bool
	refused           bool
}

// NewTurn returns a Turn that holds nothing yet. The caller must End it.
func (g *Gate) NewTurn() *Turn { return &Turn{gate: g} }

// Start takes room for the first window of a call of some size, unless the Turn has that
// already. It never waits.
func (t *Turn) Start(size int) error {
	if t.holds(&t.start) {
		return nil
	}
	share := int64(min(size, FirstWindow))
	if !t.gate.starts.TryAcquire(share) {
		return t.Refuse()
	}
	t.keep(t.gate.starts, &t.start, share)
	return nil
}

// AwaitRest waits until there is room for all of a call of some size.
func (t *Turn) AwaitRest(ctx context.Context, size int) error {
	if size <= FirstWindow {
		return nil
	}
	share := int64(size - FirstWindow)
	if !await(ctx, t.gate.rests, share) {
		return t.Refuse()
	}
	t.keep(t.gate.rests, &t.rest, share)
	return nil
}

// AwaitWork waits until there is room to decide a call that takes cost bytes. A Turn that has
// such room by an earlier guess only gives back what it does not need.
//
// If the wait runs out, mustLand is asked whether the call tells of something that has already
// happened. Such a call waits on for as long as it takes. That is not long, since the calls in
// this room wait for no client and no limit. mustLand may be nil.
func (t *Turn) AwaitWork(ctx context.Context, cost int, mustLand func() bool) error {
	share := int64(min(cost, workRoom))
	if t.holds(&t.work) {
		t.shrinkWork(share)
		return nil
	}
	if !await(ctx, t.gate.work, share) {
		if mustLand == nil || !mustLand() {
			return t.Refuse()
		}
		// Only the end of its context can fail this.
		_ = t.gate.work.Acquire(context.WithoutCancel(ctx), share)
	}
	t.keep(t.gate.work, &t.work, share)
	return nil
}

// await gives up at half of the call's time. The other half is for the denial to reach a client
// that would take silence for leave to pass.
func await(ctx context.Context, room *semaphore.Weighted, share int64) (entered bool) {
	if room.TryAcquire(share) {
		return true
	}
	patience := maxWait
	if deadline, ok := ctx.Deadline(); ok {
		patience = min(patience, time.Until(deadline)/2)
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return room.Acquire(ctx, share) == nil
}

func (t *Turn) holds(share *int64) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return *share > 0
}

// keep notes a share that has been acquired, or gives it back if the Turn has ended meanwhile.
func (t *Turn) keep(room *semaphore.Weighted, into *int64, share int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ended {
		room.Release(share)
		return
	}
	*into = share
}

func (t *Turn) shrinkWork(share int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if share < t.work {
		t.gate.work.Release(t.work - share)
		t.work = share
	}
}

// Refuse counts the call as one that was never decided, at most once, and returns ErrBusy. A
// transport calls it if the client gives up before all of the call has come.
func (t *Turn) Refuse() error {
	t.mu.Lock()
	counted := t.refused
	t.refused = true
	t.mu.Unlock()
	if !counted {
		t.gate.refused()
	}
	return ErrBusy
}

// End gives back all that the Turn holds. Ending it again, or ending nil, does nothing.
func (t *Turn) End() {
	if t == nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ended {
		return
	}
	t.ended = true
	t.gate.starts.Release(t.start)
	t.gate.rests.Release(t.rest)
	t.gate.work.Release(t.work)
	t.work = 0 // so that shrinkWork has nothing to give back
}

type turnKey struct{}

// WithTurn marks the context of a stream whose bytes the framed transport lets in under a Turn.
func WithTurn(ctx context.Context, turn *Turn) context.Context {
	return context.WithValue(ctx, turnKey{}, turn)
}

// TurnOf returns the Turn that WithTurn has put in a context, or nil.
func TurnOf(ctx context.Context) *Turn {
	turn, _ := ctx.Value(turnKey{}).(*Turn)
	return turn
}
