package redis

import (
	"errors"
	"hash/maphash"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// A scriptStore is the backend.Store for requests that one run of the take script can reach.
type scriptStore struct{ store *Store }

// Take implements backend.Store.
func (scripted scriptStore) Take(deadline time.Time, requests []backend.Request, results []backend.Result) error {
	call := scriptCall{store: scripted.store, deadline: deadline, requests: requests, results: results}
	call.send()
	return call.await()
}

// TryTake implements backend.ImmediateStore.
func (scripted scriptStore) TryTake(requests []backend.Request, results []backend.Result) (decided bool) {
	return scripted.store.recallOrExpect(requests, results)
}

func (s *Store) routeByKey(r *backend.Request) backend.Route {
	return backend.Route{Store: oneKeyStore{s}, Partition: maphash.Bytes(s.settings.seed, r.Key)}
}

// A oneKeyStore is a scriptStore for the requests of one bucket, whose slot is moving.
type oneKeyStore struct{ store *Store }

// Take implements backend.Store.
func (one oneKeyStore) Take(deadline time.Time, requests []backend.Request, results []backend.Result) error {
	call := scriptCall{store: one.store, deadline: deadline, requests: requests, results: results, keepsToItsKey: true}
	call.send()
	return call.await()
}

// A scriptCall is one call as its caller sees it, from sending its job to having the answer.
type scriptCall struct {
	store         *Store
	deadline      time.Time
	requests      []backend.Request
	results       []backend.Result
	keepsToItsKey bool

	// job is nil if the call needed none, or none could be queued, which err then says.
	job      *job
	err      error
	giveUpAt time.Time
}

// send does not wait.
func (c *scriptCall) send() {
	s := c.store
	var now int64
	now, c.giveUpAt = s.settings.beginCall(c.deadline)
	if s.denials.recall(c.requests, c.results, now) {
		return
	}
	s.lanes.noteArrival()

	j := s.lanes.newJob(c.requests, now)
	j.keepsToItsKey = c.keepsToItsKey
	c.err = s.submit(j)
	if c.err == nil {
		c.job = j
	}
}

func (c *scriptCall) await() error {
	err := c.err
	if c.job != nil {
		err = c.job.await(c.giveUpAt, c.results)
	}
	if errors.Is(err, errSlotMoving) && !c.keepsToItsKey {
		// Nothing ran. A slot may take long to move, and meanwhile serves one key at a time.
		return backend.Split(c.store.routeByKey).Take(c.deadline, c.requests, c.results)
	}
	if err != nil {
		c.store.oweFrees(c.requests, err, c.job != nil)
	}
	return err
}

// Send begins a [Store.Take] and does not wait, so that one goroutine can have several under
// way. It returns a function that waits for the rest and returns Take's error, and which must be
// called once. For a call that takes more than one script, it returns nil and does nothing.
func (s *Store) Send(deadline time.Time, requests []backend.Request, results []backend.Result) (await func() error) {
	if !s.takesOneScript(requests) {
		return nil
	}
	call := scriptCall{store: s, deadline: deadline, requests: requests, results: results}
	call.send()
	return func() error { return s.concludeTake(deadline, requests, results, call.await()) }
}

func (s *Store) takesOneScript(requests []backend.Request) bool {
	if len(requests) == 0 || mayBeTooLong(requests) || requests[0].Shape.Algorithm == backend.Counter {
		return false
	}
	for i := 1; i < len(requests); i++ {
		if s.Partition(&requests[i]) != s.Partition(&requests[0]) {
			return false
		}
	}
	return true
}
