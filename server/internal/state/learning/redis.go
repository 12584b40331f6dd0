package learning

import (
	"context"
	_ "embed" // for the scripts
	"fmt"
	"strconv"

	"github.com/tollgate-rls/tollgate/server/internal/state/redisdoor"
)

// announcedPage is PAGE in facts.lua.
const announcedPage = 256

//go:embed facts.lua
var factsLua string

var factsScript = redisdoor.NewTimedScript(factsLua)

// Redis keeps the facts of all replicas in Redis.
type Redis struct{ Door redisdoor.Door }

// SyncFacts implements Shared.
func (s Redis) SyncFacts(ctx context.Context, round *Round) error {
	start := s.Door.KeyStart(round.Table)
	now := s.Door.Time()
	args := []any{now, round.Cursor, round.MaxRows}
	for _, swap := range round.Swaps {
		args = append(args, swap.Key, swap.Old, swap.New, swap.Lapses, swap.Announce)
	}
	reply, err := s.Door.Run(ctx, factsScript, []string{start + "rows", start + "lapses", start + "announced"}, args...).StringSlice()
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
