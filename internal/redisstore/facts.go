package redisstore

import (
	"context"
	"fmt"
	"net/url"
	"strconv"

	"github.com/tollgate-rls/tollgate/internal/learning"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

// announcedPage is PAGE in facts.lua.
const announcedPage = 256

var factsScript = loadScript("clock", "facts")

// SyncFacts implements learning.Shared.
func (s *Store) SyncFacts(ctx context.Context, round *learning.Round) error {
	start := storage.KeyPrefix + "{" + round.Table + ":" + url.QueryEscape(s.scope) + "}"
	now, _ := s.scriptClock()
	args := []any{now, round.Cursor, round.MaxRows}
	for _, swap := range round.Swaps {
		args = append(args, swap.Key, swap.Old, swap.New, swap.Lapses, swap.Announce)
	}
	reply, err := factsScript.Run(ctx, s.conn.Load(), []string{start + "rows", start + "lapses", start + "announced"}, args...).StringSlice()
	if err != nil {
		return err
	}
	if len(reply) <= len(round.Swaps) {
		return fmt.Errorf("the script returned %d values for %d rows", len(reply), len(round.Swaps))
	}
	for i := range round.Swaps {
		round.Swaps[i].Now = reply[1+i]
	}
	round.Announced = map[string]string{}
	for rest := reply[1+len(round.Swaps):]; len(rest) >= 2; rest = rest[2:] {
		round.Announced[rest[0]] = rest[1]
	}
	round.More = len(round.Announced) == announcedPage
	round.Cursor, err = strconv.ParseInt(reply[0], 10, 64)
	return err
}
