package history

import (
	"context"
	_ "embed" // for the scripts
	"net/url"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/internal/storage"
	"github.com/tollgate-rls/tollgate/server/internal/state/redisdoor"
)

// maxHistoryTrips bounds how much of history's work a decision can find ahead of it in Redis.
const maxHistoryTrips = 4

//go:embed history_read.lua
var historyReadLua string

//go:embed history_scan.lua
var historyScanLua string

//go:embed history_write.lua
var historyWriteLua string

var (
	historyReadScript  = goredis.NewScript(historyReadLua)
	historyScanScript  = goredis.NewScript(historyScanLua)
	historyWriteScript = goredis.NewScript(historyWriteLua)
)

// redisStore keeps each table of a volume in a hash. Every command names the
// volume's main table first, so that even a proxy that ignores hash tags keeps the
// volume on one server.
type redisStore struct {
	door  redisdoor.Door
	start string
	trips chan struct{}
}

// NewRedis returns the store of usage history for the services that share both prefixes.
func NewRedis(door redisdoor.Door, policyPrefix string) Store {
	start := storage.KeyPrefix + "{history:" + url.QueryEscape(door.Scope) + ":" + url.QueryEscape(policyPrefix) + ":"
	return &redisStore{door, start, make(chan struct{}, maxHistoryTrips)}
}

func (h *redisStore) key(v Volume, t Table) string {
	return h.start + v.Place() + "}" + v.Name(t)
}

// trip makes a round trip when it is its turn.
func (h *redisStore) trip(ctx context.Context, send func(goredis.UniversalClient) (any, error)) (any, error) {
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case h.trips <- struct{}{}:
	}
	defer func() { <-h.trips }()
	return send(h.door.Store.Client())
}

func (h *redisStore) run(ctx context.Context, s *goredis.Script, keys []string, args []any) (any, error) {
	return h.trip(ctx, func(conn goredis.UniversalClient) (any, error) { return s.Run(ctx, conn, keys, args...).Result() })
}

// Read implements Store.
func (h *redisStore) Read(ctx context.Context, v Volume, rows []Rows) error {
	main := h.key(v, Main)
	if len(rows) == 1 && rows[0].Table == Main {
		// Nearly every read is of this kind, and a script would double its cost.
		args := appendTexts(append(make([]any, 0, 2+len(rows[0].IDs)), "hmget", main), rows[0].IDs)
		reply, err := h.trip(ctx, func(conn goredis.UniversalClient) (any, error) { return conn.Do(ctx, args...).Result() })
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
func (h *redisStore) ReadAcross(ctx context.Context, volumes []Volume, id string) ([]string, error) {
	reply, err := h.trip(ctx, func(conn goredis.UniversalClient) (any, error) {
		pipe, reads := conn.Pipeline(), make([]*goredis.SliceCmd, len(volumes))
		for i, v := range volumes {
			reads[i] = pipe.HMGet(ctx, h.key(v, Main), id)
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
	rows := Rows{IDs: make([]string, len(volumes))}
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

func fillValues(rows *Rows, reply any) error {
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

// Scan implements Store.
func (h *redisStore) Scan(ctx context.Context, v Volume, visit func(id, value string)) error {
	for cursor := any("0"); ; {
		reply, err := h.run(ctx, historyScanScript, []string{h.key(v, Main)}, []any{cursor})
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

// Write implements Store.
func (h *redisStore) Write(ctx context.Context, w *Write) error {
	var keys []string
	args := append(make([]any, 0, 5+2*len(w.Rows[0].IDs)), w.Serial, int64(WriteMemory.Seconds()), w.Expected)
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
		return ErrConflict
	}
	return err
}
