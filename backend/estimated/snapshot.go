package estimated

import (
	"io"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/internal/snapshot"
)

// A record is the words for a key's length and its log's, the key, and two words
// for each entry: when it leaves, in Unix microseconds, and its units.
var format = snapshot.Format{Magic: "tollgate estimates", Version: 1}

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
	counters, toUnix := slices.Collect(maps.Values(s.counters)), s.toUnix()
	s.mu.Unlock()
	return format.Write(w, func(w io.Writer) error {
		var b []byte
		for some := range slices.Chunk(counters, 1024) {
			b = b[:0]
			s.mu.Lock()
			for _, c := range some {
				b = append(snapshot.AppendWords(b, uint64(len(c.key)), uint64(len(c.log))), c.key...)
				for _, e := range c.log {
					b = snapshot.AppendWords(b, uint64(e.leaves+toUnix), math.Float64bits(e.units))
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
	return format.Read(file, func(r *snapshot.Reader) {
		keyLength, entries := r.Word(), r.Word()
		c := &counter{key: string(r.Bytes(keyLength))}
		for ; entries > 0 && r.OK(); entries-- {
			e := entry{int64(r.Word()) - toUnix, math.Float64frombits(r.Word())}
			c.log, c.own = append(c.log, e), c.own+e.units
		}
		if r.OK() {
			s.counters[c.key], s.entries = c, s.entries+len(c.log)
		}
	})
}
