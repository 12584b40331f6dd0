package redis

import (
	"context"
	"net/url"
	"slices"
	"sync/atomic"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

// A large write goes in steps of this many rows, so that it does not stall decisions.
const rowsPerScript = 250

var (
	writeScript   = loadScript("table_time", "table_write")
	swapScript    = loadScript("table_time", "table_swap", "table_write")
	listScript    = loadScript("table_list")
	changesScript = loadScript("table_time", "table_changes")
)

// A table is a backend.SharedTable in four keys, which lua/table_write.lua describes. They
// share a hash tag, so one script can reach them all, even in a cluster.
//
// A write of up to rowsPerScript rows is atomic, and a larger one may land in part. Only the
// last thousand changes are logged, so a reader that has missed more is told Unknown. The
// table lasts only as well as Redis keeps its data; table_safety.go is about that.
type table struct {
	connector *connector
	clock     *borrowedClock
	keys      []string // the values, the index, the log and the position
	// cursor is the latest that Changes has returned, or nil.
	cursor atomic.Pointer[string]
}

func newTable(connector *connector, clock *borrowedClock, prefix string) *table {
	start := storage.KeyPrefix + "{policy}"
	if prefix != "" {
		// Escaping keeps a brace in the prefix from ending the hash tag.
		start = storage.KeyPrefix + "{policy:" + url.QueryEscape(prefix) + "}"
	}
	return &table{
		connector: connector,
		clock:     clock,
		keys:      []string{start + "values", start + "index", start + "log", start + "position"},
	}
}

// Table returns the table that holds policy. Its keys have no TTL.
func (s *Store) Table() backend.SharedTable {
	return s.table
}

func (t *table) valuesKey() string {
	return t.keys[0]
}

// run gives every script all four keys, so that a proxy routes each by the same first one.
func (t *table) run(ctx context.Context, s script, args ...any) *goredis.Cmd {
	return s.Run(ctx, t.connector.current(), t.keys, args...)
}

// runTimed is run for a script that starts with table_time.lua. A test's clock is not passed
// on, since it may stand still, and epochs must differ.
func (t *table) runTimed(ctx context.Context, s script, args ...any) *goredis.Cmd {
	return t.run(ctx, s, append([]any{t.clock.forScript()}, args...)...)
}

// Get implements backend.Table.
func (t *table) Get(ctx context.Context, keys []string) (values [][]byte, _ error) {
	for some := range slices.Chunk(keys, storage.ItemsPerCommand) {
		more, err := t.getAtOnce(ctx, some)
		if err != nil {
			return nil, err
		}
		values = append(values, more...)
	}
	return values, nil
}

func (t *table) getAtOnce(ctx context.Context, keys []string) ([][]byte, error) {
	replies, err := t.connector.current().HMGet(ctx, t.valuesKey(), keys...).Result()
	values := make([][]byte, len(replies))
	for i, reply := range replies {
		if text, ok := reply.(string); ok {
			values[i] = []byte(text)
		} else if reply != nil {
			return nil, storage.UnexpectedReply(reply, "a record")
		}
	}
	return values, err
}

// List implements backend.Table. It reads the keys and then their values, so a row that is
// deleted in between has none.
func (t *table) List(ctx context.Context, from, to string, limit int) ([]backend.Row, error) {
	// To ZRANGEBYLEX, [ includes a bound and ( leaves it out.
	keys, err := t.run(ctx, listScript, "["+from, "("+to, limit).StringSlice()
	if err != nil {
		return nil, err
	}
	values, err := t.Get(ctx, keys)
	rows := make([]backend.Row, len(values))
	for i, value := range values {
		rows[i] = backend.Row{Key: keys[i], Value: value}
	}
	return rows, err
}

// Write implements backend.Table.
func (t *table) Write(ctx context.Context, rows []backend.Row) error {
	for chunk := range slices.Chunk(rows, rowsPerScript) {
		if err := t.runTimed(ctx, writeScript, argumentsOf(chunk)...).Err(); err != nil {
			return err
		}
	}
	return nil
}

// Swap writes rows in one step, if each key has its old value, which is nil for none. It is
// no part of backend.SharedTable: package policy looks for the method.
func (t *table) Swap(ctx context.Context, rows []backend.Row, old [][]byte) (swapped bool, err error) {
	args := argumentsOf(rows)
	for _, value := range old {
		args = append(args, string(value))
	}
	writes, err := numberOf(t.runTimed(ctx, swapScript, args...))
	return writes > 0, err
}

func argumentsOf(rows []backend.Row) []any {
	args := make([]any, 0, 2*len(rows))
	for _, row := range rows {
		args = append(args, row.Key, string(row.Value))
	}
	return args
}

// Changes implements backend.SharedTable.
func (t *table) Changes(ctx context.Context, cursor string) (backend.Changes, error) {
	changes, err := t.changesSince(ctx, cursor)
	if err == nil {
		next := changes.Cursor
		t.cursor.Store(&next)
	}
	return changes, err
}

func (t *table) changesSince(ctx context.Context, cursor string) (backend.Changes, error) {
	reply, err := t.runTimed(ctx, changesScript, cursor).StringSlice()
	if err != nil {
		return backend.Changes{}, err
	}
	const firstKey = 3
	if len(reply) < firstKey {
		return backend.Changes{}, storage.UnexpectedReply(reply, "a cursor")
	}
	return backend.Changes{
		Cursor:  reply[0],
		Unknown: reply[1] != "known",
		Lost:    reply[2] == "lost",
		Keys:    reply[firstKey:],
	}, nil
}
