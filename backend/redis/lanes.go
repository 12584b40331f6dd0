package redis

import (
	"context"
	"sync"
	"sync/atomic"

	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// lanes holds a store's lanes, each of which starts with its first job, and what they share.
type lanes struct {
	mu     sync.RWMutex
	byName map[laneName]*lane

	spareJobs sync.Pool
	// expected is about how many calls TryTake has declined that have not come to Take yet.
	// It is only a hint, by which a lane lets them catch up before it sends.
	expected atomic.Int64
}

// A laneName says whose jobs a lane takes.
type laneName struct {
	server string
	// Counters have a lane of their own, since Redis may take those and refuse scripts.
	counters bool
}

// noteArrival counts off an expected call, if there are any.
func (ls *lanes) noteArrival() {
	if ls.expected.Load() > 0 {
		ls.expected.Add(-1)
	}
}

// find returns nil if no such lane is running.
func (ls *lanes) find(name laneName) *lane {
	ls.mu.RLock()
	defer ls.mu.RUnlock()
	return ls.byName[name]
}

// retirement is how long a lane goes on once it takes no new jobs. Those that it has are
// redirected meanwhile, where they would otherwise wait for their timeouts.
const retirement = 5 * time.Second

// stopAllBut ends the lanes of servers that are no longer a cluster's masters.
func (ls *lanes) stopAllBut(masters map[string]bool) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	for name, l := range ls.byName {
		if !masters[name.server] {
			time.AfterFunc(retirement, l.stop)
			delete(ls.byName, name)
		}
	}
}

func (ls *lanes) anyBreakerOpen() bool {
	ls.mu.RLock()
	defer ls.mu.RUnlock()
	for _, l := range ls.byName {
		if l.breaker.open.Load() {
			return true
		}
	}
	return false
}

// submit queues a job in its lane. If it fails, the job is recycled and must not be used again.
func (s *Store) submit(j *job) error {
	l, err := s.laneFor(j.keys[0], j.shapes[0].Algorithm == backend.Counter)
	if err == nil {
		err = l.submit(j)
	}
	if err != nil {
		s.lanes.spareJobs.Put(j)
	}
	return err
}

func (s *Store) laneFor(key string, counters bool) (*lane, error) {
	server, err := s.connector.current().serverOf(s.workers.lifetime, key)
	if err != nil {
		return nil, err
	}
	name := laneName{server: server, counters: counters}
	if l := s.lanes.find(name); l != nil {
		return l, nil
	}
	return s.startLane(name)
}

// startLane fails if the store is closed.
func (s *Store) startLane(name laneName) (*lane, error) {
	s.lanes.mu.Lock()
	defer s.lanes.mu.Unlock()
	if err := s.workers.lifetime.Err(); err != nil {
		return nil, err
	}
	if l, ok := s.lanes.byName[name]; ok {
		return l, nil // Another call got the lock first.
	}
	ctx, stop := context.WithCancel(s.workers.lifetime)
	l := newLane(name, s, stop)
	s.lanes.byName[name] = l
	s.workers.Go(func() { l.run(ctx) })
	return l, nil
}
