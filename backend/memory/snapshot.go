package memory

import (
	"io"
	"math"

	"github.com/tollgate-rls/tollgate/backend/internal/bucket"
	"github.com/tollgate-rls/tollgate/backend/internal/eviction"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

// A record is eight words: the two of the key's digest, the five of its state, and a tail
// that holds its usage and the length of its log. Two more follow for each log entry.
var format = storage.Snapshot{Magic: "tollgate buckets", Version: 1}

// These say where each field is in the tail. The flags are its lowest byte.
const (
	logLengthShift = 32
	fillShift      = 16
	callsShift     = 8
)

// savedFlags leaves out those that are about the queue of newcomers, which is not saved. Earlier
// releases pass over the class.
const savedFlags = throttled | cycle | classBits

func packTail(use usage, logLength int) uint64 {
	return uint64(logLength)<<logLengthShift |
		uint64(use.fill)<<fillShift |
		uint64(use.calls)<<callsShift |
		uint64(use.flags&savedFlags)
}

func unpackTail(tail uint64) (use usage, logLength uint64) {
	use = usage{
		fill:  uint16(tail >> fillShift),
		calls: uint8(tail >> callsShift),
		flags: uint8(tail) & savedFlags,
	}
	return use, tail >> logLengthShift
}

// Save implements backend.Saver. It holds each shard only while copying it, so a slow
// writer holds up no call.
func (s *Store) Save(w io.Writer) error {
	return format.Write(w, func(w io.Writer) error {
		var records []byte
		for i := range s.shards {
			records = s.shards[i].appendRecords(records[:0], s.now().UnixMicro())
			if _, err := w.Write(records); err != nil {
				return err
			}
		}
		return nil
	})
}

// appendRecords takes the shard's lock, and appends the buckets that are not obsolete.
func (s *shard) appendRecords(b []byte, now int64) []byte {
	s.Lock()
	defer s.Unlock()
	for p := position(1); int(p) <= s.size; p++ {
		e := s.at(p)
		if e.isObsolete(now) {
			continue
		}
		log := s.logs[e.key]
		b = storage.AppendWords(b,
			e.key[0],
			e.key[1],
			uint64(e.state.Used),
			uint64(e.state.At),
			uint64(e.state.Aux),
			math.Float64bits(e.state.Price),
			uint64(e.state.Expires),
			packTail(e.use, len(log)),
		)
		for _, charge := range log {
			b = storage.AppendWords(b, uint64(charge.At), uint64(charge.Tokens))
		}
	}
	return b
}

// Restore implements backend.Saver. A snapshot that is larger than the store's bound is
// cut down by eviction.
func (s *Store) Restore(file *io.SectionReader) error {
	now := s.now().UnixMicro()
	return format.Read(file, func(r *storage.Reader) {
		key, b, use := readRecord(r)
		if r.OK() {
			s.shards[s.shardOf(key)].restore(key, &b, use, now)
		}
	})
}

func readRecord(r *storage.Reader) (key digest, b bucket.Bucket, use usage) {
	key[0] = r.Word()
	key[1] = r.Word()
	b.Used = int64(r.Word())
	b.At = int64(r.Word())
	b.Aux = int64(r.Word())
	b.Price = math.Float64frombits(r.Word())
	b.Expires = int64(r.Word())
	b.Dirty = true

	use, logLength := unpackTail(r.Word())
	for range logLength {
		// The length is only what the file claims, so the log grows no further than the file goes.
		if !r.OK() {
			break
		}
		at := int64(r.Word())
		tokens := int64(r.Word())
		b.Log = append(b.Log, bucket.Entry{At: at, Tokens: tokens})
	}
	return key, b, use
}

// restore takes the shard's lock, and adds a saved bucket.
func (s *shard) restore(key digest, b *bucket.Bucket, use usage, now int64) {
	s.Lock()
	defer s.Unlock()
	if use.class() == eviction.Brief {
		// An earlier release saved no class. Until the bucket's next call, the time that it has
		// left stands in for its period.
		use.setClass(eviction.ClassOfPeriod(b.Expires - now))
	}
	// The usage is set afterwards, since write would count it as a single call.
	s.write(key, b, usage{flags: use.flags}, now)
	if e := s.find(key); e != nil {
		use.setClass(e.use.class())
		e.use = use
	}
}
