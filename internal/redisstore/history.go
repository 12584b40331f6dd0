package redisstore

import (
	"context"
	"net/url"
	"strings"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/internal/history"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

// maxHistoryTrips bounds how much of history's work a decision can find ahead of it in Redis.
const maxHistoryTrips = 4

var (
	historyReadScript  = loadScript("history_read")
	historyScanScript  = loadScript("history_scan")
	historyWriteScript = loadScript("history_write")
)

// historyStore keeps each table of a volume in a hash. Every command names the
// volume's main table first, so that even a proxy that ignores hash tags keeps the
// volume on one server.
type historyStore struct {
	store *Store
	start string
	trips chan struct{}
}

// History returns the store of usage history for the services that share both prefixes.
func (s *Store) History(policyPrefix string) history.Store {
	start := storage.KeyPrefix + "{history:" + url.QueryEscape(s.scope) + ":" + url.QueryEscape(policyPrefix) + ":"
	return &historyStore{s, start, make(chan struct{}, maxHistoryTrips)}
}

func (h *historyStore) key(v history.Volume, t history.Table) string {
	return h.start + v.Place() + "}" + v.Name(t)
}

// trip makes a round trip when it is its turn.
func (h *historyStore) trip(ctx context.Context, send func(*connection) (any, error)) (any, error) {
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case h.trips <- struct{}{}:
	}
	defer func() { <-h.trips }()
	return send(h.store.conn.Load())
}

func (h *historyStore) run(ctx context.Context, s script, keys []string, args []any) (any, error) {
	return h.trip(ctx, func(conn *connection) (any, error) { return s.Run(ctx, conn, keys, args...).Result() })
}

// Read implements history.Store.
func (h *historyStore) Read(ctx context.Context, v history.Volume, rows []history.Rows) error {
	main := h.key(v, history.Main)
	if len(rows) == 1 && rows[0].Table == history.Main {
		// Nearly every read is of this kind, and a script would double its cost.
		args := appendTexts(append(make([]any, 0, 2+len(rows[0].IDs)), "hmget", main), rows[0].IDs)
		reply, err := h.trip(ctx, func(conn *connection) (any, error) { return conn.Do(ctx, args...).Result() })
		if err != nil {
			return err
		}
		return fillValues(&rows[0], reply)
	}
	keys, args := []string{main}, []any(nil)
	for _, r := range rows {
		keys, args = append(keys, h.key(v, r.Table)), appendTexts(append(args, len(r.IDs)), r.IDs)
	}
	reply, err := h.run(ctx, historyReadScript, keys, args)
	tables, _ := reply.([]any)
	if err == nil && len(tables) != len(rows) {
		err = storage.UnexpectedReply(reply, "a list for each table")
	}
	for i := 0; err == nil && i < len(rows); i++ {
		err = fillValues(&rows[i], tables[i])
	}
	return err
}

// ReadAcross reads one row of each volume's Main table. It is a pipeline and no script,
// since a proxy may keep the volumes on different servers.
func (h *historyStore) ReadAcross(ctx context.Context, volumes []history.Volume, id string) ([]string, error) {
	reply, err := h.trip(ctx, func(conn *connection) (any, error) {
		pipe, reads := conn.Pipeline(), make([]*goredis.SliceCmd, len(volumes))
		for i, v := range volumes {
			reads[i] = pipe.HMGet(ctx, h.key(v, history.Main), id)
		}
		_, err := pipe.Exec(ctx)
		var values []any
		for _, read := range reads {
			values = append(values, read.Val()...)
		}
		return values, err
	})
	if err != nil {
		return nil, err
	}
	rows := history.Rows{IDs: make([]string, len(volumes))}
	err = fillValues(&rows, reply)
	return rows.Values, err
}

// appendTexts appends pointers, which an interface can hold without allocating.
func appendTexts(args []any, texts []string) []any {
	for i := range texts {
		args = append(args, &texts[i])
	}
	return args
}

func fillValues(rows *history.Rows, reply any) error {
	values, _ := reply.([]any)
	if len(values) != len(rows.IDs) {
		return storage.UnexpectedReply(reply, "a value for each id")
	}
	rows.Values = make([]string, len(values))
	for i, value := range values {
		var ok bool
		if rows.Values[i], ok = value.(string); !ok && value != nil {
			return storage.UnexpectedReply(value, "a row of history")
		}
	}
	return nil
}

// Scan implements history.Store.
func (h *historyStore) Scan(ctx context.Context, v history.Volume, visit func(id, value string)) error {
	for cursor := any("0"); ; {
		reply, err := h.run(ctx, historyScanScript, []string{h.key(v, history.Main)}, []any{cursor})
		if err != nil {
			return err
		}
		parts, _ := reply.([]any)
		if len(parts) != 2 {
			return storage.UnexpectedReply(reply, "a cursor and rows")
		}
		rows, err := storage.Texts(parts[1])
		for ; err == nil && len(rows) >= 2; rows = rows[2:] {
			visit(rows[0], rows[1])
		}
		if cursor = parts[0]; err != nil || cursor == "0" {
			return err
		}
	}
}

// Write implements history.Store.
func (h *historyStore) Write(ctx context.Context, w *history.Write) error {
	var keys []string
	args := append(make([]any, 0, 5+2*len(w.Rows[0].IDs)), w.Serial, int64(history.WriteMemory.Seconds()), w.Expected)
	for _, rows := range w.Rows {
		keys, args = append(keys, h.key(w.Volume, rows.Table)), append(args, rows.Lifetime.Milliseconds(), len(rows.IDs))
		for i := range rows.IDs {
			args = append(args, &rows.IDs[i], &rows.Values[i])
		}
	}
	reply, err := h.run(ctx, historyWriteScript, append(keys, keys[0]+":by:"+w.Writer), args)
	if err != nil {
		return err
	}
	written, err := storage.WholeNumber(reply)
	if err == nil && written == 0 {
		return history.ErrConflict
	}
	return err
}

// MayEvictHistory reports whether Redis is set to evict keys that have a TTL. Of a
// cluster, it asks the node that holds policy.
func (s *Store) MayEvictHistory(ctx context.Context) (bool, error) {
	info, err := serverScript.Run(ctx, s.conn.Load(), s.tableKeys).Text()
	return strings.Contains(info, "maxmemory_policy:") && !strings.Contains(info, "maxmemory_policy:noeviction") &&
		!strings.Contains(info, "\nmaxmemory:0\r"), err
}
