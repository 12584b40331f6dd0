package learning

import (
	"context"
	_ "embed" // for the script

	"github.com/tollgate-rls/tollgate/server/internal/state/redisdoor"
	"github.com/tollgate-rls/tollgate/server/internal/state/sharedtable"
)

//go:embed table.lua
var lua string

var script = sharedtable.Script[Swap]{
	Lua:     sharedtable.NewLua(lua),
	KeyEnds: []string{"rows", "lapses", "announced"},
	Noun:    "rows",
}

// Redis keeps each table in a hash, which lapses a minute after the last of its rows.
type Redis struct{ Door redisdoor.Door }

// SyncTable implements Shared.
func (r Redis) SyncTable(ctx context.Context, round sharedtable.Round[Swap]) (sharedtable.Reply, error) {
	return script.Exchange(ctx, r.Door, round)
}

// AppendArgs implements sharedtable.Swap.
func (s Swap) AppendArgs(args []any) []any {
	return append(args, s.Key, s.Old, s.New, s.Lapses, s.Announce)
}
