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
	s := scripted.store
	err := s.takeByScript(deadline, requests, results, false)
	if errors.Is(err, errSlotMoving) {
		// Nothing ran. A slot may take long to move, and meanwhile serves one key at a time.
		return backend.Split(s.routeByKey).Take(deadline, requests, results)
	}
	return err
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
	return one.store.takeByScript(deadline, requests, results, true)
}

func (s *Store) takeByScript(deadline time.Time, requests []backend.Request, results []backend.Result, keepsToItsKey bool) error {
	now, timeout := s.settings.beginCall(deadline)
	if s.denials.recall(requests, results, now) {
		return nil
	}
	s.lanes.noteArrival()

	j := s.lanes.newJob(requests, now)
	j.keepsToItsKey = keepsToItsKey
	err := s.submit(j)
	queued := err == nil
	if queued {
		err = j.await(timeout, results)
	}
	willGoAgain := errors.Is(err, errSlotMoving) && !keepsToItsKey
	if err != nil && !willGoAgain {
		s.oweFrees(requests, err, queued)
	}
	return err
}
