package wire

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
)

// SmallCallSize is the most bytes that a call can have and never wait for a turn.
const SmallCallSize = 16 << 10

const (
	// A call's cost is the memory that deciding it may take. That is several times its size if
	// it is one long value, and fifty times if it is all entries.
	costPerByte = 50
	// A call can have only so many entries, which caps its cost.
	mostCost = 20 << 20
	// gateCapacity lets in two of the costliest calls at once, or many more that are just large.
	gateCapacity = 2 * mostCost

	// A call is refused if this many are waiting already, or once it has waited this long.
	maxWaiting = 256
	maxWait    = 10 * time.Second
)

// ErrBusy is returned for a large call that got no turn.
var ErrBusy = errors.New("too many large calls are in flight; try again, or keep the call within 16 KiB")

// A Gate bounds the memory of a listener's large calls, by making them take turns.
//
// They enter in the order that they came, so a very large call is not starved by lesser ones.
// Small calls pass at once and are not counted, so large ones never hold them up. A call that
// finds the queue full, or waits too long in it, gets ErrBusy. A Gate is safe for concurrent use.
type Gate struct {
	room    *semaphore.Weighted
	waiting atomic.Int64
	refused func()
}

// NewGate returns a Gate with no calls inside, which tells of each that it refuses.
func NewGate(refused func()) *Gate {
	return &Gate{room: semaphore.NewWeighted(gateCapacity), refused: refused}
}

// A Turn is a call's share of a Gate's room. The zero Turn holds nothing.
type Turn struct {
	gate *Gate
	cost int64
}

// Enter waits until there is room for a call of some size, which must not have
// been read yet. The caller ends the Turn once it has answered.
func (g *Gate) Enter(ctx context.Context, size int) (Turn, error) {
	if size <= SmallCallSize {
		return Turn{}, nil
	}
	waiting := g.waiting.Add(1)
	defer g.waiting.Add(-1)
	if waiting > maxWaiting {
		g.refused()
		return Turn{}, ErrBusy
	}
	ctx, cancel := context.WithTimeout(ctx, maxWait)
	defer cancel()
	cost := min(int64(size)*costPerByte, mostCost)
	if err := g.room.Acquire(ctx, cost); err != nil {
		// A caller that has gone counts as refused too.
		g.refused()
		return Turn{}, ErrBusy
	}
	return Turn{gate: g, cost: cost}, nil
}

// End gives back the room, if the Turn holds any. Ending it again does nothing.
func (t *Turn) End() {
	if t.gate != nil {
		t.gate.room.Release(t.cost)
	}
	*t = Turn{}
}
