// Package carry takes the usage of buckets out of one store for a backup, and adds it to
// another's in a restore.
//
// Usage must be neither lost nor counted twice, however often and wherever a backup is
// restored. So each store has a random origin, which it loses with its data. Beside a restored
// bucket it keeps a ledger: the bucket as each other origin last gave it. A restore adds only
// what the two sides do not both hold of some origin.
//
//	record.go   what a backup holds of a bucket
//	counts.go   reads a bucket's usage, whatever its algorithm
//	merge.go    adds a record to a bucket
//	memory.go   does that in memory, and redis.go in Redis
//	waiting.go  keeps in Redis the buckets from memory, until a call brings their keys
package carry

import (
	"context"
	"encoding/binary"
	"errors"
	"math"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/bounded"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

// Buckets are those of one service, wherever it keeps them.
type Buckets interface {
	// Identity returns a text that changes if the store loses what has been restored to it.
	Identity(ctx context.Context) (string, error)
	// Backup visits each bucket's record at least once, until a visit fails.
	Backup(ctx context.Context, visit func(record string) error) error
	// Restore adds some records of a backup. Doing that again changes nothing.
	Restore(ctx context.Context, backupID string, records []string) error
	// Finish is called when all of a backup has been restored.
	Finish(ctx context.Context, backupID string) error
}

// ErrDamaged says that a record cannot be read.
var ErrDamaged = errors.New("a bucket's record is damaged, or is from a later release")

// formatVersion starts each record and ledger.
const formatVersion = 1

// An origin names a store for as long as that keeps its data.
type origin uint64

// A part is a bucket as one origin had it.
type part struct {
	origin origin
	storage.Bucket
}

// A record is one bucket of a backup.
type record struct {
	// key is empty for a bucket from memory, which has only its digest.
	key    string
	digest storage.Digest
	// parts has the bucket itself first, and then its ledger.
	parts []part
}

func (r record) encode() string {
	b := bounded.AppendText([]byte{formatVersion}, r.key)
	if r.key == "" {
		b = binary.AppendUvarint(b, r.digest[0])
		b = binary.AppendUvarint(b, r.digest[1])
	}
	return string(appendParts(b, r.parts))
}

func parseRecord(text string) (r record, _ error) {
	in := bounded.NewReader(text)
	if in.Uvarint() != formatVersion {
		return r, ErrDamaged
	}
	r.key = in.Text()
	if r.key == "" {
		r.digest[0] = in.Uvarint()
		r.digest[1] = in.Uvarint()
	} else {
		name, isLimit := parseKey(r.key)
		if !isLimit {
			in.Fail()
		}
		r.digest = digestOf([]byte(r.key), name.period)
	}
	r.parts = readParts(&in)
	if !in.OK() || len(r.parts) == 0 {
		return r, ErrDamaged
	}
	return r, nil
}

func parseRecords(texts []string) ([]record, error) {
	records := make([]record, len(texts))
	for i, text := range texts {
		r, err := parseRecord(text)
		if err != nil {
			return nil, err
		}
		records[i] = r
	}
	return records, nil
}

func encodeLedger(parts []part) string { return string(appendParts([]byte{formatVersion}, parts)) }

// parseLedger returns no parts for a ledger that is missing or cannot be read.
func parseLedger(text string) []part {
	in := bounded.NewReader(text)
	version := in.Uvarint()
	parts := readParts(&in)
	if version != formatVersion || !in.OK() {
		return nil
	}
	return parts
}

func appendParts(b []byte, parts []part) []byte {
	for _, p := range parts {
		var flags uint64
		if p.IsCycle {
			flags = 1
		}
		b = binary.AppendUvarint(b, uint64(p.origin))
		b = binary.AppendUvarint(b, flags)
		b = binary.AppendUvarint(b, math.Float64bits(p.Price))
		for _, number := range []int64{p.Used, p.At, p.Aux, p.Expires, int64(len(p.Log))} {
			b = binary.AppendUvarint(b, uint64(number))
		}
		for _, entry := range p.Log {
			b = binary.AppendUvarint(b, uint64(entry.At))
			b = binary.AppendUvarint(b, uint64(entry.Tokens))
		}
	}
	return b
}

func readParts(in *bounded.Reader[string]) (parts []part) {
	for in.More() {
		var p part
		p.origin = origin(in.Uvarint())
		p.IsCycle = in.Uvarint() == 1
		p.Price = math.Float64frombits(in.Uvarint())
		p.Used = int64(in.Uvarint())
		p.At = int64(in.Uvarint())
		p.Aux = int64(in.Uvarint())
		p.Expires = int64(in.Uvarint())
		for range min(in.Uvarint(), backend.MaxLogEntries) {
			at := int64(in.Uvarint())
			tokens := int64(in.Uvarint())
			p.Log = append(p.Log, storage.LogEntry{At: at, Tokens: tokens})
		}
		if !isPlausible(p.Bucket) {
			in.Fail()
		}
		parts = append(parts, p)
	}
	return parts
}

// isPlausible holds a bucket to what Redis's script accepts.
func isPlausible(b storage.Bucket) bool {
	const (
		maxExact     = 1 << 53
		highestPrice = 1e30
	)
	isInRange := min(b.Used, b.At, b.Aux, b.Expires) >= 0 && max(b.At, b.Aux, b.Expires) <= maxExact
	return isInRange && b.Used <= 2*backend.MaxTokens && b.Price > 0 && b.Price < highestPrice
}
