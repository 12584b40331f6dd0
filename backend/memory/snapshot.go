package memory

import (
	"io"
	"math"

	"github.com/tollgate-rls/tollgate/backend/internal/bucket"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

// A record is eight words (the key's two, the five of its state, then its usage
// and log length), and two more for each log entry.
var format = storage.Snapshot{Magic: "tollgate buckets", Version: 1}

// Save implements backend.Saver. It holds each shard only while copying it.
func (s *Store) Save(w io.Writer) error {
	return format.Write(w, func(w io.Writer) (err error) {
		var records []byte
		for i := 0; i < len(s.shards) && err == nil; i++ {
			records = s.shards[i].appendRecords(records[:0], s.now().UnixMicro())
			_, err = w.Write(records)
		}
		return err
	})
}

func (s *shard) appendRecords(b []byte, now int64) []byte {
	s.Lock()
	defer s.Unlock()
	for p := position(1); int(p) <= s.size; p++ {
		e := s.at(p)
		if e.state.Expires <= now {
			continue
		}
		log := s.logs[e.key]
		tail := uint64(len(log))<<32 | uint64(e.use.fill)<<16 | uint64(e.use.calls)<<8 | uint64(e.use.flags&throttled)
		b = storage.AppendWords(b, e.key[0], e.key[1], uint64(e.state.Used), uint64(e.state.At), uint64(e.state.Aux),
			math.Float64bits(e.state.Price), uint64(e.state.Expires), tail)
		for _, charge := range log {
			b = storage.AppendWords(b, uint64(charge.At), uint64(charge.Tokens))
		}
	}
	return b
}

// Restore implements backend.Saver.
func (s *Store) Restore(file *io.SectionReader) error {
	now := s.now().UnixMicro()
	return format.Read(file, func(r *storage.Reader) {
		key := digest{r.Word(), r.Word()}
		b := bucket.Bucket{Dirty: true, State: bucket.State{
			Used: int64(r.Word()), At: int64(r.Word()), Aux: int64(r.Word()), Price: math.Float64frombits(r.Word()), Expires: int64(r.Word()),
		}}
		tail := r.Word()
		for left := tail >> 32; left > 0 && r.OK(); left-- {
			b.Log = append(b.Log, bucket.Entry{At: int64(r.Word()), Tokens: int64(r.Word())})
		}
		if !r.OK() {
			return
		}
		sh := &s.shards[s.shardOf(key)]
		sh.Lock()
		defer sh.Unlock()
		sh.write(key, &b, usage{}, now)
		if e := sh.find(key); e != nil {
			e.use = usage{fill: uint16(tail >> 16), calls: uint8(tail >> 8), flags: uint8(tail) & throttled}
		}
	})
}
