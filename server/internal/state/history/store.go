package history

import (
	"context"
	"errors"
	"hash/fnv"
	"net/url"
	"strconv"
	"time"
)

// These are part of the stored format.
const (
	// Shards is how many parts a domain's consumers are split into, by their ids.
	Shards = 256

	hoursPerDay    = 24
	daysPerVolume  = 32
	hoursPerVolume = daysPerVolume * hoursPerDay

	// headerID is the row that describes a volume. No consumer's id holds 0xFF.
	headerID = "\xff"
	// PooledID stands for all the ids that cannot have rows of their own.
	PooledID = ""
)

// WriteMemory is how long a shared store must recognise a write that it has applied.
const WriteMemory = 24 * time.Hour

// ErrConflict says that another writer has changed a volume since it was read.
var ErrConflict = errors.New("other replicas are writing the same history")

// A Volume holds 32 days of one shard of a domain, in tables that have a row for
// each consumer. The Main table has the days, and the hours of the consumer's latest
// day, so that most writes change one row. Each earlier day's hours are in a table of
// that day. Tables lapse whole, which is all that retention needs.
type Volume struct {
	Domain string
	Shard  int
	Number int // from the Unix epoch
}

// A Table is Main, or a day of its volume, from 0.
type Table int

// Main is the table that every write to a volume changes.
const Main Table = -1

// shardName is the same for all of a shard's volumes. It has no braces, so it can go in a hash tag.
func (v Volume) shardName() string { return url.QueryEscape(v.Domain) + ":" + strconv.Itoa(v.Shard) }

// tableName tells a table from the others of its shard.
func (v Volume) tableName(t Table) string {
	if t == Main {
		return strconv.Itoa(v.Number)
	}
	return strconv.Itoa(v.Number) + ":" + strconv.Itoa(int(t))
}

// These count from the Unix epoch.
func (v Volume) firstDay() int             { return v.Number * daysPerVolume }
func (v Volume) firstHour() int            { return v.Number * hoursPerVolume }
func (v Volume) firstHourOf(day Table) int { return v.firstHour() + int(day)*hoursPerDay }

// Rows are some rows of one table.
type Rows struct {
	Table  Table
	IDs    []string
	Values []string // "" for a row that does not exist
	// Lifetime is how long the table lasts, from when these are written.
	Lifetime time.Duration
}

// A Write replaces rows of one volume.
type Write struct {
	Volume Volume
	// Writer and Serial name the usage that the write adds. A writer goes on to a
	// higher serial for a volume only when it is done with the one before.
	Writer string
	Serial int64
	// Expected is the header that the volume must still have, or "" for none.
	Expected string
	// Rows has those of Main first, and the first of those is the new header.
	Rows []Rows
}

// A Store keeps volumes. It must be safe for concurrent use.
type Store interface {
	// Read fills in the values of some rows, all as of one instant. Those of Main,
	// if any, come first.
	Read(ctx context.Context, v Volume, rows []Rows) error
	// Scan visits each row of a volume's Main table at least once.
	Scan(ctx context.Context, v Volume, visit func(id, value string)) error
	// Write makes all of its changes or none, or fails with ErrConflict. After any
	// other error it may have been applied, or may yet be. So a store with several
	// writers must pass over a write whose serial it has reached, and return nil.
	Write(ctx context.Context, w *Write) error
}

// A distantStore is a Store across a network, where it pays to save round trips.
type distantStore interface {
	// ReadAcross returns one row of each volume's Main table, in one round trip.
	ReadAcross(ctx context.Context, volumes []Volume, id string) ([]string, error)
}

// readAcross returns one row of each volume's Main table.
func readAcross(ctx context.Context, store Store, volumes []Volume, id string) ([]string, error) {
	if distant, ok := store.(distantStore); ok {
		return distant.ReadAcross(ctx, volumes, id)
	}
	values := make([]string, len(volumes))
	for i, v := range volumes {
		rows := []Rows{{Table: Main, IDs: []string{id}}}
		if err := store.Read(ctx, v, rows); err != nil {
			return nil, err
		}
		values[i] = rows[0].Values[0]
	}
	return values, nil
}

// shardOf is part of the stored format: another function would not find a consumer's rows.
func shardOf(id string) int {
	hash := fnv.New32a()
	_, _ = hash.Write([]byte(id))
	// FNV's own low bits are too regular for ids that count up. Multiplying by 2^32 over the
	// golden ratio mixes all the bits into the high ones, and those choose the shard.
	const (
		goldenRatio    = 2654435761
		hashesPerShard = (1 << 32) / Shards
	)
	mixed := hash.Sum32() * goldenRatio
	return int(mixed / hashesPerShard)
}
