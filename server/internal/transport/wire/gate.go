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
	// A call takes several times its size if it is one long value, and fifty times
	// if it is all entries, of which it can have only so many.
	costPerByte, mostCost = 50, 20 << 20
	gateCapacity          = 2 * mostCost

	maxWaiting = 256
	maxWait    = 10 * time.Second
)

// ErrBusy is returned for a large call that got no turn.
var ErrBusy = errors.New("too many large calls are in flight; try again, or keep the call within 16 KiB")

// A Gate bounds the memory of a listener's large calls, by making them take turns.
type Gate struct {
	room    *semaphore.Weighted
	waiting atomic.Int64
	refused func()
}

// NewGate returns a Gate with no calls inside, which tells of each that it refuses.
func NewGate(refused func()) *Gate {
	return &Gate{room: semaphore.NewWeighted(gateCapacity), refused: refused}
}

// A Turn is a call's place inside a Gate. The zero Turn holds nothing.
type Turn struct {
	gate *Gate
	cost int64
}

// Enter waits until there is room for a call of some size, which must not have
// been read yet.
func (g *Gate) Enter(ctx context.Context, size int) (Turn, error) {
	if size <= SmallCallSize {
		return Turn{}, nil
	}
	defer g.waiting.Add(-1)
	if g.waiting.Add(1) > maxWaiting {
		g.refused()
		return Turn{}, ErrBusy
	}
	ctx, cancel := context.WithTimeout(ctx, maxWait)
	defer cancel()
	cost := min(int64(size)*costPerByte, mostCost)
	if g.room.Acquire(ctx, cost) != nil {
		g.refused()
		return Turn{}, ErrBusy
	}
	return Turn{g, cost}, nil
}

// End gives up the place, if there is one.
func (t *Turn) End() {
	if t.gate != nil {
		t.gate.room.Release(t.cost)
	}
	*t = Turn{}
}
