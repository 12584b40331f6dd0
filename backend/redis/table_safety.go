package redis

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/storage"
)

var (
	serverScript   = loadScript("table_server")
	positionScript = loadScript("table_position")
	endLossScript  = loadScript("table_time", "table_end_loss")
)

// serverInfo returns what INFO says of memory and persistence, on the server that holds the table.
func (t *table) serverInfo(ctx context.Context) (string, error) {
	return t.run(ctx, serverScript).Text()
}

// MayEvictTable reports whether Redis is set to evict keys that have no TTL, as those of
// [Store.Table] have not.
func (s *Store) MayEvictTable(ctx context.Context) (bool, error) {
	info, err := s.table.serverInfo(ctx)
	return strings.Contains(info, "maxmemory_policy:allkeys"), err
}

// ForgetsTable reports whether Redis has neither an append-only file nor snapshots, and so
// would come back from a restart without [Store.Table]. Hosted servers and proxies often do
// not say, and it then returns an error.
func (s *Store) ForgetsTable(ctx context.Context) (bool, error) {
	info, err := s.table.serverInfo(ctx)
	if err != nil {
		return false, err
	}
	if strings.Contains(info, "aof_enabled:1") {
		return false, nil
	}
	// INFO does not say whether snapshots are scheduled, and a script may not call CONFIG.
	server := s.connector.current().clientFor(ctx, s.table.valuesKey())
	config, err := server.ConfigGet(ctx, "save").Result()
	schedule, given := config["save"]
	if err == nil && !given {
		err = storage.UnexpectedReply(config, "the save setting")
	}
	return given && schedule == "", err
}

// A TablePosition is how far the writes to [Store.Table] have got. A writer that works in
// several steps keeps the String of one, and asks a later one whether it Holds that, to learn
// whether Redis lost the earlier steps in a restart or a failover.
//
// The zero value is the position of a table that has never been written.
type TablePosition struct {
	// Lost is set from when [backend.SharedTable.Changes] finds, on any replica, that rows have
	// vanished, until [Store.EndTableLoss] is called.
	Lost bool

	epoch  string // changes when the table is begun again
	writes int64  // counts the rows written
}

// TablePosition asks Redis for the table's present position.
func (s *Store) TablePosition(ctx context.Context) (TablePosition, error) {
	lost, err := s.table.lookForLoss(ctx)
	if err != nil {
		return TablePosition{}, err
	}
	reply, err := s.table.run(ctx, positionScript).StringSlice()
	if err != nil {
		return TablePosition{}, err
	}
	const fields = 3
	if len(reply) != fields {
		return TablePosition{}, storage.UnexpectedReply(reply, "a position")
	}
	writes, err := strconv.ParseInt(reply[1], 10, 64)
	return TablePosition{
		epoch:  reply[0],
		writes: writes,
		Lost:   lost || reply[2] != "",
	}, err
}

// lookForLoss does not wait for the next poll to find a loss, since an export may come first.
// It also knows of a loss that Redis is too full to record.
func (t *table) lookForLoss(ctx context.Context) (lost bool, _ error) {
	cursor := t.cursor.Load()
	if cursor == nil {
		return false, nil
	}
	changes, err := t.changesSince(ctx, *cursor)
	return changes.Lost, err
}

// String returns the position as a text that Holds takes, on this replica or another.
func (p TablePosition) String() string {
	return fmt.Sprint(p.epoch, "/", p.writes)
}

// Holds reports whether the table at this position still has the writes that it had at an
// earlier one, given by its String. Every position holds the empty text.
//
// It goes by counts, so it can miss lost writes once as many others have been made.
func (p TablePosition) Holds(earlier string) bool {
	epoch, count, _ := strings.Cut(earlier, "/")
	if epoch == "" {
		return true // Nothing had been written, so nothing can have been lost.
	}
	writes, _ := strconv.ParseInt(count, 10, 64)
	return epoch == p.epoch && writes <= p.writes
}

// EndTableLoss has every replica accept the table as it is, after its rows have been restored
// or given up: it clears [TablePosition.Lost] and [backend.Changes.Lost]. It reports whether
// there was a loss to end.
func (s *Store) EndTableLoss(ctx context.Context) (bool, error) {
	if _, err := s.table.lookForLoss(ctx); err != nil {
		return false, err
	}
	ended, err := numberOf(s.table.runTimed(ctx, endLossScript))
	return ended > 0, err
}
