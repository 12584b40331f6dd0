package estimated

import (
	"io"
	"math"
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/internal/storage"
)

// A bucket is the words for a key's length and its log's, the key, and two words
// for each entry: when it leaves, in Unix microseconds, and its units.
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

// Save implements backend.Saver, for a replica that is alone. It saves only the logs, since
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
		b = storage.AppendWords(b, uint64(len(c.key())), uint64(len(c.log())))
		b = append(b, c.key()...)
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
			s.restore(key, log)
		}
	})
}

// restore adds a saved bucket, instead of any that has its key.
func (s *Store) restore(key []byte, log []entry) {
	if earlier, held := s.counters.find(key); held {
		s.drop(earlier)
	}
	c := s.counters.add(key)
	c.setLog(log)
	for _, e := range log {
		c.own += e.units
	}
	s.entries += len(log)
}
