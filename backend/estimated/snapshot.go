package estimated

import (
	"io"
	"math"
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend/internal/eviction"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

// A bucket is the words for a key's length and its log's, the key, and two words
// for each entry: when it leaves, in Unix microseconds, and its units.
//
// The first entry is no charge: it has no units, and the bucket's class in place of a time. To
// an earlier release, which saves no class, that is an empty entry that left in 1970.
var format = storage.Snapshot{Magic: "tollgate estimates", Version: 1}

// savedAtOnce is how many counters Save copies before it lets calls have the lock.
const savedAtOnce = 1024

// toUnix returns what to add to this replica's time for Unix time. It is the very offset
// that readings have, so that a refund finds its charge after a restart, unless the wall
// clock has been set since the store started.
func (s *Store) toUnix() int64 {
	wall := s.Now().UnixMicro() - s.now()
	drift := max(wall-s.offset, s.offset-wall)
	if drift > time.Second.Microseconds() {
		return wall
	}
	return s.offset
}

// Save implements backend.Saver, for a replica that is alone. It saves only logs and classes, since
// the next call to each bucket brings its limit and period.
func (s *Store) Save(w io.Writer) error {
	s.mu.Lock()
	refs := s.counters.refs()
	toUnix := s.toUnix()
	s.mu.Unlock()
	return format.Write(w, func(w io.Writer) error {
		var b []byte
		for some := range slices.Chunk(refs, savedAtOnce) {
			b = s.appendBuckets(b[:0], some, toUnix)
			if _, err := w.Write(b); err != nil {
				return err
			}
		}
		return nil
	})
}

// appendBuckets takes the lock, and appends those of the counters that are still held.
func (s *Store) appendBuckets(b []byte, refs []ref, toUnix int64) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.counters.each(refs) {
		b = storage.AppendWords(b, uint64(len(c.key())), uint64(1+len(c.log())))
		b = append(b, c.key()...)
		b = storage.AppendWords(b, uint64(c.class), 0)
		for _, e := range c.log() {
			b = storage.AppendWords(b, uint64(e.leaves+toUnix), math.Float64bits(e.units))
		}
	}
	return b
}

// Restore implements backend.Saver. If that leaves more than MaxBuckets, the next call evicts.
func (s *Store) Restore(file *io.SectionReader) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	toUnix := s.toUnix()
	return format.Read(file, func(r *storage.Reader) {
		keyLength := r.Word()
		entries := r.Word()
		// The reader's bytes are good only until its next field.
		key := slices.Clone(r.Bytes(keyLength))
		var log []entry
		for range entries {
			if !r.OK() {
				break
			}
			leaves := int64(r.Word()) - toUnix
			units := math.Float64frombits(r.Word())
			log = append(log, entry{leaves: leaves, units: units})
		}
		if r.OK() {
			class, charges := s.splitClass(log, toUnix)
			s.restore(key, class, charges)
		}
	})
}

// splitClass takes a bucket's class off the start of its saved log.
func (s *Store) splitClass(log []entry, toUnix int64) (eviction.Class, []entry) {
	if len(log) == 0 {
		return eviction.Brief, log
	}
	first := uint64(log[0].leaves + toUnix)
	if first < eviction.Classes {
		return eviction.Class(first), log[1:]
	}
	// An earlier release saved it. Until its next call, the time that it has left stands in for its period.
	return eviction.ClassOfPeriod(log[len(log)-1].leaves - s.now()), log
}

// restore adds a saved bucket, instead of any that has its key.
func (s *Store) restore(key []byte, class eviction.Class, log []entry) {
	if earlier, held := s.counters.find(key); held {
		s.drop(earlier)
	}
	c := s.counters.add(key)
	c.setLog(log)
	for _, e := range log {
		c.own += e.units
	}
	s.joinClass(c, class)
}
