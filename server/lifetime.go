package server

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/internal/background"
)

// A lifetime owns a replica's background work, and whatever must be closed after it.
// Nothing is closed until all the work has returned, so work may use a store to the last.
type lifetime struct {
	ctx     context.Context
	cancel  context.CancelFunc
	working sync.WaitGroup
	closers []func() error
}

func newLifetime() *lifetime {
	ctx, cancel := context.WithCancel(context.Background())
	return &lifetime{ctx: ctx, cancel: cancel}
}

// run starts work, which must return soon after its context ends.
func (l *lifetime) run(work func(context.Context)) {
	l.working.Go(func() { work(l.ctx) })
}

// every does work after each interval, and not at once.
func (l *lifetime) every(interval time.Duration, work func()) {
	loop := background.Loop{Period: interval, Work: func(context.Context) { work() }}
	l.run(loop.Run)
}

// closeAtEnd is only for start-up, since it takes no lock.
func (l *lifetime) closeAtEnd(closer func() error) {
	l.closers = append(l.closers, closer)
}

// end stops the work and waits for it. It then calls every closer, even if some fail. The
// latest goes first, since each part may need those that were opened before it.
func (l *lifetime) end() (err error) {
	l.cancel()
	l.working.Wait()
	for _, closer := range slices.Backward(l.closers) {
		err = errors.Join(err, closer())
	}
	return err
}
