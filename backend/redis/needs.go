package redis

import (
	"sync/atomic"

	"github.com/tollgate-rls/tollgate/internal/background"
)

// needs says which of the store's own background commands Redis is to be sent. A store that
// stands in for envoyproxy/ratelimit starts with none, since its Redis may refuse scripts.
// A need that has come up stays.
type needs struct {
	scripts  atomic.Bool // so the spread of keys must be surveyed
	replicas atomic.Bool // so this replica must check in
	// added has the next check done at once.
	added background.Signal
}

func newNeeds(countersOnly bool) *needs {
	n := &needs{added: background.NewSignal()}
	n.scripts.Store(!countersOnly)
	n.replicas.Store(!countersOnly)
	return n
}

// CountersOnly reports whether the store was opened with [Options.CountersOnly], and
// [Store.Need] has asked for nothing more since.
func (s *Store) CountersOnly() bool {
	return !s.needs.scripts.Load() && !s.needs.replicas.Load()
}

// Need tells a store that was opened with [Options.CountersOnly] to prepare for more than
// counters. With scripts, it finds out which keys one script can reach; until then, a call
// to a lone address takes a script for each key. With replicas, it checks in, so that
// [Store.Replicas] has a count.
//
// Either has the store run scripts from then on: false never takes a need back. Need does not
// wait for Redis.
func (s *Store) Need(scripts, replicas bool) {
	addedScripts := scripts && turnOn(&s.needs.scripts)
	addedReplicas := replicas && turnOn(&s.needs.replicas)
	if addedScripts || addedReplicas {
		s.needs.added.Send()
	}
}

// turnOn sets a flag, and reports whether it was off.
func turnOn(flag *atomic.Bool) bool {
	return !flag.Swap(true)
}
