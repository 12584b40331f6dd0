package redis

import (
	"context"
	"net/url"
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

// A large write goes in steps of this many rows, so that it does not stall decisions.
const rowsPerScript = 250

var (
	writeScript   = loadScript("table_write")
	listScript    = loadScript("table_list")
	changesScript = loadScript("table_changes")
)

func tableKeys(prefix string) []string {
	start := storage.KeyPrefix + "{policy}"
	if prefix != "" {
		start = storage.KeyPrefix + "{policy:" + url.QueryEscape(prefix) + "}"
	}
	return []string{start + "values", start + "index", start + "log", start + "position"}
}

type table struct{ store *Store }

// Table returns the table that holds policy. Its keys have no TTL.
func (s *Store) Table() backend.SharedTable { return table{s} }

func (t table) Get(ctx context.Context, keys []string) ([][]byte, error) {
	if len(keys) == 0 {
		return nil, nil
	}
	replies, err := t.store.conn.Load().HMGet(ctx, t.store.tableKeys[0], keys...).Result()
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

func (t table) List(ctx context.Context, from, to string, limit int) ([]backend.Row, error) {
	keys, err := listScript.Run(ctx, t.store.conn.Load(), t.store.tableKeys, "["+from, "("+to, limit).StringSlice()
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

func (t table) Write(ctx context.Context, rows []backend.Row) error {
	for step := range slices.Chunk(rows, rowsPerScript) {
		if err := writeScript.Run(ctx, t.store.conn.Load(), t.store.tableKeys, argumentsOf(step)...).Err(); err != nil {
			return err
		}
	}
	return nil
}

func argumentsOf(rows []backend.Row) []any {
	args := make([]any, 0, 2*len(rows))
	for _, row := range rows {
		args = append(args, row.Key, string(row.Value))
	}
	return args
}

func (t table) Changes(ctx context.Context, cursor string) (backend.Changes, error) {
	reply, err := changesScript.Run(ctx, t.store.conn.Load(), t.store.tableKeys, cursor).StringSlice()
	if err == nil && len(reply) < 3 {
		err = storage.UnexpectedReply(reply, "a cursor")
	}
	if err != nil {
		return backend.Changes{}, err
	}
	return backend.Changes{Cursor: reply[0], Unknown: reply[1] != "known", Lost: reply[2] == "lost", Keys: reply[3:]}, nil
}
