package history

import (
	"context"
	_ "embed" // for the scripts
	"net/url"
	"sync/atomic"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/internal/storage"
	"github.com/tollgate-rls/tollgate/server/internal/state/redisdoor"
)

// maxTrips bounds the round trips in flight, and so how much of history's work a call can
// find ahead of it in Redis.
const maxTrips = 4

// maxRowsToCopy is the largest table that a write copies to take a TTL off it. During a rollout
// that can be every write, so larger ones are left to the patrols.
const maxRowsToCopy = 2 * rowsPerBatch

var (
	//go:embed read.lua
	readLua string
	//go:embed scan.lua
	scanLua string
	//go:embed write.lua
	writeLua string

	readScript  = goredis.NewScript(unpackArgsLua + readLua)
	scanScript  = goredis.NewScript(scanLua)
	writeScript = redisdoor.NewTimedScript(unpackArgsLua + storage.PersistLua + writeLua)
)

// redisStore keeps each table of a volume in a hash. Each shard has a hash tag of its own,
// so history spreads over a cluster. Every command names the volume's Main table first, so
// that even a proxy that ignores hash tags keeps the volume on one server.
//
// No key has a TTL, which would let a volatile-* policy evict it. The ledger says when each
// table lapses, and redis_upkeep.go deletes it then.
type redisStore struct {
	door redisdoor.Door
	// keyStart is what all keys share. It opens a hash tag, which key closes.
	keyStart string
	// trips holds a value for each round trip in flight.
	trips chan struct{}

	ledger *ledger
	clock  atomic.Pointer[clockReading]
}

// NewRedis returns the store of usage history for the services that share both prefixes.
func NewRedis(door redisdoor.Door, policyPrefix string) Store {
	s := &redisStore{
		door:     door,
		keyStart: storage.KeyPrefix + "{history:" + url.QueryEscape(door.Scope) + ":" + url.QueryEscape(policyPrefix) + ":",
		trips:    make(chan struct{}, maxTrips),
	}
	s.ledger = newLedger(s, s.now)
	return s
}

func (s *redisStore) key(v Volume, t Table) string {
	return s.keyStart + v.shardName() + "}" + v.tableName(t)
}

func (s *redisStore) marksKey(v Volume) string { return s.key(v, Main) + ":marks" }

// trip makes a round trip when it is its turn.
func (s *redisStore) trip(ctx context.Context, send func(goredis.UniversalClient) (any, error)) (any, error) {
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case s.trips <- struct{}{}:
	}
	defer func() { <-s.trips }()
	return send(s.door.Store.Client())
}

func (s *redisStore) run(ctx context.Context, script *goredis.Script, keys []string, args []any) (any, error) {
	return s.trip(ctx, func(client goredis.UniversalClient) (any, error) {
		return script.Run(ctx, client, keys, args...).Result()
	})
}

// Read implements Store.
func (s *redisStore) Read(ctx context.Context, v Volume, rows []Rows) error {
	if len(rows) == 1 && rows[0].Table == Main {
		return s.readMain(ctx, v, &rows[0])
	}
	keys := []string{s.key(v, Main)}
	var args []any
	for _, wanted := range rows {
		keys = append(keys, s.key(v, wanted.Table))
		args = append(args, len(wanted.IDs))
		args = appendTexts(args, wanted.IDs)
	}
	reply, err := s.run(ctx, readScript, keys, packedIfLong(args))
	if err != nil {
		return err
	}
	tables, _ := reply.([]any)
	if len(tables) != len(rows) {
		return storage.UnexpectedReply(reply, "a list for each table")
	}
	for i := range rows {
		rows[i].Values, err = valuesOf(tables[i], len(rows[i].IDs))
		if err != nil {
			return err
		}
	}
	return nil
}

// readMain uses a plain command. Nearly every read is of this kind, and a script would double its cost.
func (s *redisStore) readMain(ctx context.Context, v Volume, rows *Rows) error {
	args := make([]any, 0, 2+len(rows.IDs))
	args = append(args, "hmget", s.key(v, Main))
	args = appendTexts(args, rows.IDs)
	reply, err := s.trip(ctx, func(client goredis.UniversalClient) (any, error) {
		return client.Do(ctx, args...).Result()
	})
	if err != nil {
		return err
	}
	rows.Values, err = valuesOf(reply, len(rows.IDs))
	return err
}

// ReadAcross implements distantStore. It is a pipeline and no script, since a proxy may
// keep the volumes on different servers.
func (s *redisStore) ReadAcross(ctx context.Context, volumes []Volume, id string) ([]string, error) {
	reply, err := s.trip(ctx, func(client goredis.UniversalClient) (any, error) {
		pipe := client.Pipeline()
		reads := make([]*goredis.SliceCmd, len(volumes))
		for i, v := range volumes {
			reads[i] = pipe.HMGet(ctx, s.key(v, Main), id)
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
	return valuesOf(reply, len(volumes))
}

// appendTexts appends pointers, which an interface can hold without allocating.
func appendTexts(args []any, texts []string) []any {
	for i := range texts {
		args = append(args, &texts[i])
	}
	return args
}

// valuesOf reads a reply that should be a list of count rows. One that does not exist becomes "".
func valuesOf(reply any, count int) ([]string, error) {
	items, _ := reply.([]any)
	if len(items) != count {
		return nil, storage.UnexpectedReply(reply, "a value for each id")
	}
	values := make([]string, count)
	for i, item := range items {
		value, isText := item.(string)
		if !isText && item != nil {
			return nil, storage.UnexpectedReply(item, "a row of history")
		}
		values[i] = value
	}
	return values, nil
}

// Scan implements Store.
func (s *redisStore) Scan(ctx context.Context, v Volume, visit func(id, value string)) error {
	// Redis starts and ends a scan with this cursor. Others go back to it just as they came.
	const startAndEnd = "0"
	var cursor any = startAndEnd
	for {
		reply, err := s.run(ctx, scanScript, []string{s.key(v, Main)}, []any{cursor})
		if err != nil {
			return err
		}
		parts, _ := reply.([]any)
		if len(parts) != 2 {
			return storage.UnexpectedReply(reply, "a cursor and rows")
		}
		pairs, err := storage.Texts(parts[1])
		if err != nil {
			return err
		}
		for ; len(pairs) >= 2; pairs = pairs[2:] {
			visit(pairs[0], pairs[1])
		}
		cursor = parts[0]
		if cursor == startAndEnd {
			return nil
		}
	}
}

// Write implements Store.
func (s *redisStore) Write(ctx context.Context, w *Write) error {
	if !s.ledger.isRead.Load() {
		if err := s.ledger.refresh(ctx); err != nil {
			return err
		}
	}
	if w.Expected == "" && s.ledger.expects(w.Volume, Main) {
		// This would begin a lost table again, and nobody could tell afterwards that it was lost.
		if _, err := s.findPresent(ctx, []Volume{w.Volume}); err != nil {
			return err
		}
	}
	if err := s.writeRows(ctx, w); err != nil {
		return err
	}
	s.ledger.wrote.Store(true)
	for _, rows := range w.Rows {
		s.ledger.list(w.Volume, rows.Table, rows.Lifetime)
	}
	return nil
}

func (s *redisStore) writeRows(ctx context.Context, w *Write) error {
	stored, _ := parseHeader(w.Volume, w.Expected) // The writer has read it already.
	// The room is for a write of the Main table alone, as nearly all are.
	const argsBeforeFirstRow = 7
	args := make([]any, 0, argsBeforeFirstRow+2*len(w.Rows[0].IDs))
	args = append(args, w.Serial, w.Writer, w.Expected, s.door.Time(), stored.rows <= maxRowsToCopy)
	var keys []string
	for _, rows := range w.Rows {
		keys = append(keys, s.key(w.Volume, rows.Table))
		args = append(args, rows.Lifetime.Milliseconds(), len(rows.IDs))
		for i := range rows.IDs {
			args = append(args, &rows.IDs[i], &rows.Values[i])
		}
	}
	keys = append(keys, s.marksKey(w.Volume))

	reply, err := s.run(ctx, writeScript, keys, packedIfLong(args))
	if err != nil {
		return err
	}
	written, err := storage.WholeNumber(reply)
	if err != nil {
		return err
	}
	if written == 0 {
		return ErrConflict
	}
	return nil
}
