package tail

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/observe/unmatched"
)

const (
	maxWatchers = 8
	// maxQueued is how many calls can wait for one watcher to read them.
	maxQueued = 128
)

// The reasons that Watch refuses, or a watcher ends.
var (
	ErrCrowded  = fmt.Errorf("%d tails are open already, which is the limit", maxWatchers)
	ErrStopping = errors.New("the server is stopping")
)

// A Choice is which calls a watcher wants, and how. Its empty parts choose every call.
type Choice struct {
	Domain     string
	Entries    []EntryChoice // the call must have all of them
	Results    []string      // and one of these
	Rate       int           // calls a second
	WithValues bool
}

// An EntryChoice is a key, with one value or any.
type EntryChoice struct {
	Key, Value string
	HasValue   bool
}

// A Hub is a decision.Observer that passes calls to its watchers, and never waits for one.
//
// While nobody watches, it costs a call one atomic load. It takes at most maxWatchers. A
// call that is past a watcher's rate, or finds its queue full, is only counted as skipped.
type Hub struct {
	unmatched *unmatched.Tally
	// watchers is nil while there are none. Calls read the list without a lock, so it is
	// never changed: whoever holds changing stores a new one.
	watchers atomic.Pointer[[]*Watcher]
	changing sync.Mutex
	open     context.Context
	close    context.CancelCauseFunc
}

// NewHub returns a Hub that nobody watches.
func NewHub(tally *unmatched.Tally) *Hub {
	h := &Hub{unmatched: tally}
	h.open, h.close = context.WithCancelCause(context.Background())
	return h
}

// Close ends every watcher, and refuses new ones.
func (h *Hub) Close() { h.close(ErrStopping) }

// A Watcher gets a sample of the calls that it chose.
type Watcher struct {
	// Open ends when the Hub closes.
	Open  context.Context
	Calls chan *adminapi.Call

	choice  Choice
	skipped atomic.Int64
	mu      sync.Mutex
	// due is when the calls sampled so far would have been, had they come at the rate.
	due time.Time
}

// Skipped returns how many chosen calls were left out since it was last asked.
func (w *Watcher) Skipped() int64 { return w.skipped.Swap(0) }

// Watch adds a watcher. The caller must pass it to Leave when it is done.
func (h *Hub) Watch(choice Choice) (*Watcher, error) {
	h.changing.Lock()
	defer h.changing.Unlock()
	watchers := h.copyWatchers()
	switch {
	case h.open.Err() != nil:
		return nil, ErrStopping
	case len(watchers) == maxWatchers:
		return nil, ErrCrowded
	}
	w := &Watcher{Open: h.open, Calls: make(chan *adminapi.Call, maxQueued), choice: choice}
	h.watchers.Store(new(append(watchers, w)))
	return w, nil
}

// Leave removes a watcher. Its channel stays open, since a call that is being observed may still send on it.
func (h *Hub) Leave(w *Watcher) {
	h.changing.Lock()
	defer h.changing.Unlock()
	rest := slices.DeleteFunc(h.copyWatchers(), func(other *Watcher) bool { return other == w })
	if len(rest) == 0 {
		h.watchers.Store(nil)
		return
	}
	h.watchers.Store(&rest)
}

func (h *Hub) copyWatchers() []*Watcher {
	if watchers := h.watchers.Load(); watchers != nil {
		return slices.Clone(*watchers)
	}
	return nil
}

// Observe implements decision.Observer.
func (h *Hub) Observe(d *decision.Decision) {
	watchers := h.watchers.Load()
	if watchers == nil {
		return
	}
	for _, w := range *watchers {
		if !h.isChosen(d, &w.choice) {
			continue
		}
		// Describing a call is the costly part, so a full queue is looked for first.
		if len(w.Calls) == maxQueued {
			w.skipped.Add(1)
			continue
		}
		answered := d.Started.Add(d.Held + d.Took)
		if !w.takeSample(answered) {
			w.skipped.Add(1)
			continue
		}
		select {
		case w.Calls <- describe(d, h.unmatched, w.choice.WithValues):
		default:
			// Another call has filled the queue since.
			w.skipped.Add(1)
		}
	}
}

// takeSample reports whether the watcher's rate has room for a call, and if so counts it.
// It lets a second's worth of calls through at once, and then spaces them evenly.
func (w *Watcher) takeSample(now time.Time) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	due := w.due
	if due.Before(now) {
		due = now // a quiet spell saves nothing up
	}
	spacing := time.Second / time.Duration(w.choice.Rate)
	due = due.Add(spacing)
	if due.Sub(now) > time.Second {
		return false
	}
	w.due = due
	return true
}

func (h *Hub) isChosen(d *decision.Decision, c *Choice) bool {
	if c.Domain != "" && c.Domain != d.Call.Domain {
		return false
	}
	for _, entry := range c.Entries {
		if !entry.isIn(&d.Call) {
			return false
		}
	}
	if len(c.Results) == 0 || slices.Contains(c.Results, resultOf(d)) {
		return true
	}
	// No call has "unmatched" as its result. It chooses any call with a descriptor that met no rule.
	anyUnmatched := false
	if slices.Contains(c.Results, "unmatched") {
		h.unmatched.Each(d, func(int, unmatched.Reason) { anyUnmatched = true })
	}
	return anyUnmatched
}

func (e EntryChoice) isIn(call *descriptors.Call) bool {
	for i := range call.Descriptors {
		for _, entry := range call.Descriptors[i].Entries {
			if entry.Key == e.Key && (!e.HasValue || entry.Value == e.Value) {
				return true
			}
		}
	}
	return false
}
