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

// toUnix is the offset that readings have, so that a refund finds its charge after
// a restart, unless the wall clock has been set since.
func (s *Store) toUnix() int64 {
	if wall := s.Now().UnixMicro() - s.now(); max(wall-s.offset, s.offset-wall) > time.Second.Microseconds() {
		return wall
	}
	return s.offset
}

// Save implements backend.Saver, for a replica that is alone.
func (s *Store) Save(w io.Writer) error {
	s.mu.Lock()
	refs, toUnix := s.counters.refs(), s.toUnix()
	s.mu.Unlock()
	return format.Write(w, func(w io.Writer) error {
		var b []byte
		for some := range slices.Chunk(refs, 1024) {
			b = b[:0]
			s.mu.Lock()
			for c := range s.counters.each(some) {
				b = append(storage.AppendWords(b, uint64(len(c.key())), uint64(len(c.log()))), c.key()...)
				for _, e := range c.log() {
					b = storage.AppendWords(b, uint64(e.leaves+toUnix), math.Float64bits(e.units))
				}
			}
			s.mu.Unlock()
			if _, err := w.Write(b); err != nil {
				return err
			}
		}
		return nil
	})
}

// Restore implements backend.Saver.
func (s *Store) Restore(file *io.SectionReader) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	toUnix := s.toUnix()
	return format.Read(file, func(r *storage.Reader) {
		keyLength, entries := r.Word(), r.Word()
		key := slices.Clone(r.Bytes(keyLength))
		var log []entry
		for ; entries > 0 && r.OK(); entries-- {
			log = append(log, entry{int64(r.Word()) - toUnix, math.Float64frombits(r.Word())})
		}
		if r.OK() {
			s.restore(key, log)
		}
	})
}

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
