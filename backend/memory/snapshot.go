package memory

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/internal/bucket"
)

// A snapshot is little-endian: the magic, a 32-bit version, the records, and the
// CRC-32C of all that. A record is eight 64-bit words (the key's two, the five of
// its state, then its usage and log length), and two more for each log entry.
const (
	snapshotMagic   = "tollgate buckets"
	snapshotVersion = 1
	headerSize      = len(snapshotMagic) + 4
)

// ErrDamaged is wrapped by Restore's error when a snapshot is not as it was saved.
var ErrDamaged = errors.New("the snapshot is damaged")

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Save writes the live buckets. It holds each shard only while copying it.
func (s *Store) Save(w io.Writer) error {
	sum := crc32.New(castagnoli)
	out := io.MultiWriter(w, sum)
	buffer := binary.LittleEndian.AppendUint32([]byte(snapshotMagic), snapshotVersion)
	for i := range s.shards {
		if _, err := out.Write(s.shards[i].appendRecords(&buffer, s.now().UnixMicro())); err != nil {
			return err
		}
		buffer = buffer[:0]
	}
	return binary.Write(w, binary.LittleEndian, sum.Sum32())
}

func (s *shard) appendRecords(buffer *[]byte, now int64) []byte {
	s.Lock()
	defer s.Unlock()
	put := func(words ...uint64) {
		for _, word := range words {
			*buffer = binary.LittleEndian.AppendUint64(*buffer, word)
		}
	}
	for p := position(1); int(p) <= s.size; p++ {
		e := s.at(p)
		if e.state.Expires <= now {
			continue
		}
		log := s.logs[e.key]
		tail := uint64(len(log))<<32 | uint64(e.use.fill)<<16 | uint64(e.use.calls)<<8
		if e.use.throttled {
			tail |= 1
		}
		put(e.key[0], e.key[1], uint64(e.state.Used), uint64(e.state.At), uint64(e.state.Aux),
			math.Float64bits(e.state.Price), uint64(e.state.Expires), tail)
		for _, charge := range log {
			put(uint64(charge.At), uint64(charge.Tokens))
		}
	}
	return *buffer
}

// Restore adds the buckets of a snapshot, or none of them if it is damaged.
func (s *Store) Restore(snapshot *io.SectionReader) error {
	if err := verify(snapshot); err != nil {
		return err
	}
	records := bufio.NewReaderSize(io.NewSectionReader(snapshot, int64(headerSize), snapshot.Size()-int64(headerSize+crc32.Size)), 1<<16)
	for now := s.now().UnixMicro(); ; {
		if _, err := records.Peek(1); errors.Is(err, io.EOF) {
			return nil
		}
		key, b, use, err := readRecord(records)
		if err != nil {
			return fmt.Errorf("%w: %w", ErrDamaged, err)
		}
		sh := &s.shards[s.shardOf(key)]
		sh.Lock()
		sh.write(key, &b, usage{}, now)
		if e := sh.find(key); e != nil {
			e.use = use
		}
		sh.Unlock()
	}
}

func verify(snapshot *io.SectionReader) error {
	var header [headerSize]byte
	var trailer [crc32.Size]byte
	end := snapshot.Size() - crc32.Size
	if end < int64(headerSize) {
		return fmt.Errorf("%w: it is cut short", ErrDamaged)
	}
	sum := crc32.New(castagnoli)
	_, headerErr := snapshot.ReadAt(header[:], 0)
	_, trailerErr := snapshot.ReadAt(trailer[:], end)
	_, bodyErr := io.Copy(sum, io.NewSectionReader(snapshot, 0, end))
	if err := errors.Join(headerErr, trailerErr, bodyErr); err != nil {
		return err
	}
	if string(header[:len(snapshotMagic)]) != snapshotMagic || binary.LittleEndian.Uint32(trailer[:]) != sum.Sum32() {
		return fmt.Errorf("%w: its checksum does not match", ErrDamaged)
	}
	if version := binary.LittleEndian.Uint32(header[len(snapshotMagic):]); version != snapshotVersion {
		return fmt.Errorf("the snapshot has format version %d, and this release reads version %d", version, snapshotVersion)
	}
	return nil
}

func readRecord(r *bufio.Reader) (key digest, b bucket.Bucket, use usage, err error) {
	word := func() uint64 {
		bytes, short := r.Peek(8)
		if short != nil {
			err = io.ErrUnexpectedEOF
			return 0
		}
		_, _ = r.Discard(8)
		return binary.LittleEndian.Uint64(bytes)
	}
	key = digest{word(), word()}
	b = bucket.Bucket{Dirty: true, State: bucket.State{
		Used: int64(word()), At: int64(word()), Aux: int64(word()), Price: math.Float64frombits(word()), Expires: int64(word()),
	}}
	tail := word()
	if tail>>32 > backend.MaxLogEntries {
		return key, b, use, errors.New("a log is too long")
	}
	for range tail >> 32 {
		b.Log = append(b.Log, bucket.Entry{At: int64(word()), Tokens: int64(word())})
	}
	return key, b, usage{fill: uint16(tail >> 16), calls: uint8(tail >> 8), throttled: tail&1 == 1}, err
}
