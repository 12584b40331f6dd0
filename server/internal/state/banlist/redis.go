package banlist

import (
	"context"
	_ "embed" // for the scripts
	"errors"
	"fmt"
	"strconv"

	"github.com/tollgate-rls/tollgate/server/internal/state/redisdoor"
)

// changedBansPage is PAGE in bans.lua.
const changedBansPage = 256

//go:embed bans.lua
var bansLua string

var bansScript = redisdoor.NewTimedScript(bansLua)

// Redis keeps the bans of all replicas in Redis.
type Redis struct{ Door redisdoor.Door }

// SyncBans implements Shared.
func (s Redis) SyncBans(ctx context.Context, round *Round) error {
	start := s.Door.KeyStart("bans")
	now := s.Door.Time()
	args := []any{now, round.Cursor, round.MaxRows}
	for _, swap := range round.Swaps {
		args = append(args, swap.Bucket, swap.Row, swap.Replaces, swap.Until, swap.ForgetAt)
	}
	reply, err := s.Door.Run(ctx, bansScript, []string{start + "rows", start + "ends", start + "forgets", start + "changes"}, args...).StringSlice()
	if err != nil {
		return err
	}
	numbers := []*int64{&round.Now, &round.Epoch, &round.Cursor}
	if len(reply) < len(numbers)+len(round.Swaps) {
		return fmt.Errorf("the script returned %d values for %d bans", len(reply), len(round.Swaps))
	}
	for _, number := range numbers {
		var fault error
		*number, fault = strconv.ParseInt(reply[0], 10, 64)
		reply, err = reply[1:], errors.Join(err, fault)
	}
	for i := range round.Swaps {
		round.Swaps[i].Stored, reply = reply[0], reply[1:]
	}
	for round.Changed = map[string]string{}; len(reply) >= 2; reply = reply[2:] {
		round.Changed[reply[0]] = reply[1]
	}
	round.More = len(round.Changed) == changedBansPage
	return err
}
