package policy

import (
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// Find fills in each entry's record from the cache, waiting up to patience for the misses. Failing
// that, an entry gets its last known record. The records are shared with other calls, and must
// not be changed.
//
// It returns the indexes of the entries that could not be read: nothing is known of them, or their
// records are damaged. Any other entry that is left with no record has none.
func (s *Store) Find(entries []Entry, patience time.Duration) (unread []int) {
	awaited, unread := s.fillFromCache(entries)
	if len(awaited) == 0 {
		return unread
	}
	timeout := time.NewTimer(patience)
	defer timeout.Stop()
	for _, miss := range awaited {
		select {
		case <-timeout.C:
			s.Failed()
			return unread
		case <-miss.fetch.done:
		}
		if !miss.fetch.ok {
			continue
		}
		entry := &entries[miss.index]
		entry.Record = miss.fetch.records[entry.Key]
		unread = slices.DeleteFunc(unread, func(i int) bool { return i == miss.index })
		if entry.Record == damaged {
			entry.Record = nil
			unread = append(unread, miss.index)
		}
	}
	return unread
}

// TryFind is Find for a caller that cannot wait. It reports false if Find would have waited, and
// the entries are then not to be relied on. The misses are fetched all the same.
func (s *Store) TryFind(entries []Entry) (unread []int, found bool) {
	awaited, unread := s.fillFromCache(entries)
	return unread, len(awaited) == 0
}

// Resolve is Find for a caller that takes a record which could not be read for none.
func (s *Store) Resolve(entries []Entry, patience time.Duration) { s.Find(entries, patience) }

// TryResolve is TryFind for such a caller.
func (s *Store) TryResolve(entries []Entry) (resolved bool) {
	_, resolved = s.TryFind(entries)
	return resolved
}

// A miss is an entry whose fetch is worth waiting for.
type miss struct {
	index int
	fetch *fetch
}

// fillFromCache gives each entry its last known record, and has those fetched that are in doubt.
func (s *Store) fillFromCache(entries []Entry) (awaited []miss, unread []int) {
	now := s.Now()
	for i := range entries {
		key := entries[i].Key
		found := s.lookUp(key, now)
		entries[i].Record = found.record
		if found.isUnread {
			unread = append(unread, i)
		}
		if !found.needsFetch {
			continue
		}
		f := s.request(key)
		// An entry that is merely old serves while it is fetched again. And while the table
		// is failing, a wait would only add to the time of every call.
		if f != nil && !found.isValid && !s.failing.Load() {
			awaited = append(awaited, miss{index: i, fetch: f})
		}
	}
	return awaited, unread
}

// A finding is what the cache knows of a key.
type finding struct {
	record     *Record // the last known one
	isUnread   bool    // it is not known whether there is one, or what it says
	isValid    bool    // it is not thought to have changed
	needsFetch bool
}

func (s *Store) lookUp(key Key, now time.Time) finding {
	// A load may end, or a record be evicted, during the look. So this is asked on both sides of it.
	heldAll := s.HoldsAll()
	entry, isKnown := s.known.GetIfPresent(key)
	hasNone := !isKnown && heldAll && s.HoldsAll()
	if hasNone && s.trustsPoll(now) {
		return finding{isValid: true}
	}
	if !isKnown {
		if key.Validate() != nil {
			return finding{isValid: true} // no record can have this key
		}
		if hasNone {
			// The polls are late, so they cannot vouch for an entry in unknown either.
			return finding{needsFetch: true}
		}
		entry, _ = s.unknown.GetIfPresent(key)
	}

	found := finding{record: entry.record, isValid: entry.generation == s.generation.Load()}
	found.needsFetch = !found.isValid || now.Unix() >= entry.expires
	found.isUnread = entry.record == nil && !found.isValid
	if entry.record == damaged {
		found.record = nil
		found.isUnread = true
	}
	return found
}

// trustsPoll reports whether to go by the changes that have been read so far. While the table is
// failing there is nothing better to go by.
func (s *Store) trustsPoll(now time.Time) bool {
	_, isShared := s.table.(backend.SharedTable)
	return !isShared || s.failing.Load() || now.UnixNano()-s.polled.Load() < int64(pollTrust)
}
