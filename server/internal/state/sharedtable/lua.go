package sharedtable

import (
	_ "embed" // for the helpers

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/server/internal/state/redisdoor"
)

//go:embed helpers.lua
var helpersLua string

// NewLua returns a table's script, which can call clock and the functions of helpers.lua.
func NewLua(source string) *goredis.Script {
	return redisdoor.NewTimedScript(helpersLua + source)
}
