package banlist

import (
	"context"
	_ "embed" // for the script

	"github.com/tollgate-rls/tollgate/internal/storage"
	"github.com/tollgate-rls/tollgate/server/internal/state/redisdoor"
	"github.com/tollgate-rls/tollgate/server/internal/state/sharedtable"
)

//go:embed bans.lua
var lua string

// These are the numbers that the script returns before the cursor.
const (
	extraNow = iota
	extraEpoch
	extras
)

var script = sharedtable.Script[Swap]{
	Lua:     sharedtable.NewLua(storage.PersistLua + lua),
	KeyEnds: []string{"rows", "ends", "forgets", "changes"},
	Extras:  extras,
	Noun:    "bans",
}

// Redis keeps the bans of all replicas in a hash, from which each exchange deletes some of
// those that are forgotten.
type Redis struct{ Door redisdoor.Door }

// SyncBans implements Shared.
func (r Redis) SyncBans(ctx context.Context, round sharedtable.Round[Swap]) (Reply, error) {
	reply, err := script.Exchange(ctx, r.Door, round)
	if err != nil {
		return Reply{}, err
	}
	return Reply{Reply: reply, Now: reply.Extras[extraNow], Epoch: reply.Extras[extraEpoch]}, nil
}

// AppendArgs implements sharedtable.Swap.
func (s Swap) AppendArgs(args []any) []any {
	return append(args, s.Bucket, s.Row, s.Replaces, s.Until, s.ForgetAt, s.UsesReserve)
}
