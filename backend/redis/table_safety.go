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
	endLossScript  = loadScript("table_end_loss")
)

// MayEvictTable reports whether Redis is set to evict keys that have no TTL.
func (s *Store) MayEvictTable(ctx context.Context) (bool, error) {
	info, err := serverScript.Run(ctx, s.conn.Load(), s.tableKeys).Text()
	return strings.Contains(info, "maxmemory_policy:allkeys"), err
}

// MayEvictExpiring reports whether Redis is set to evict keys that have a TTL. Of a
// cluster, it asks the node that holds policy.
func (s *Store) MayEvictExpiring(ctx context.Context) (bool, error) {
	info, err := serverScript.Run(ctx, s.conn.Load(), s.tableKeys).Text()
	return strings.Contains(info, "maxmemory_policy:") && !strings.Contains(info, "maxmemory_policy:noeviction") &&
		!strings.Contains(info, "\nmaxmemory:0\r"), err
}

// ForgetsTable reports whether Redis has neither an append-only file nor snapshots, and
// so starts empty. Hosted servers and proxies often do not say.
func (s *Store) ForgetsTable(ctx context.Context) (bool, error) {
	conn := s.conn.Load()
	info, err := serverScript.Run(ctx, conn, s.tableKeys).Text()
	if err != nil || strings.Contains(info, "aof_enabled:1") {
		return false, err
	}
	settings, err := conn.clientFor(ctx, s.tableKeys[0]).ConfigGet(ctx, "save").Result()
	schedule, given := settings["save"]
	if err == nil && !given {
		err = storage.UnexpectedReply(settings, "the save setting")
	}
	return given && schedule == "", err
}

// A TablePosition is how far the writes to the table have got.
type TablePosition struct {
	Epoch  string // it changes when the table is begun again
	Writes int64
	Lost   bool // rows have vanished, and EndTableLoss has not been called since
}

// TablePosition returns the present position.
func (s *Store) TablePosition(ctx context.Context) (TablePosition, error) {
	reply, err := positionScript.Run(ctx, s.conn.Load(), s.tableKeys).StringSlice()
	if err == nil && len(reply) != 3 {
		err = storage.UnexpectedReply(reply, "a position")
	}
	if err != nil {
		return TablePosition{}, err
	}
	writes, err := strconv.ParseInt(reply[1], 10, 64)
	return TablePosition{reply[0], writes, reply[2] != ""}, err
}

func (p TablePosition) String() string { return fmt.Sprint(p.Epoch, "/", p.Writes) }

// Holds reports whether the table still has the writes of an earlier position's String.
func (p TablePosition) Holds(earlier string) bool {
	epoch, count, _ := strings.Cut(earlier, "/")
	writes, _ := strconv.ParseInt(count, 10, 64)
	return epoch == "" || epoch == p.Epoch && writes <= p.Writes
}

// EndTableLoss has every replica take the table as it now is, and reports whether
// rows were lost.
func (s *Store) EndTableLoss(ctx context.Context) (bool, error) {
	ended, err := numberOf(endLossScript.Run(ctx, s.conn.Load(), s.tableKeys))
	return ended > 0, err
}
