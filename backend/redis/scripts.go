package redis

import (
	"embed"
	"strings"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/internal/storage"
)

//go:embed lua
var luaFiles embed.FS

// A script keeps its source beside its hash, for commands that are put together by hand.
type script struct {
	*goredis.Script
	source string
}

// loadScript joins files of the lua folder, in the order given, into one script.
func loadScript(names ...string) script {
	return newScript(readLua(names))
}

// loadTimedScript is loadScript for a script that calls clock to learn the time.
func loadTimedScript(names ...string) script {
	return newScript(storage.ClockLua + readLua(names))
}

func newScript(source string) script {
	return script{Script: goredis.NewScript(source), source: source}
}

func readLua(names []string) string {
	var source strings.Builder
	for _, name := range names {
		text, err := luaFiles.ReadFile("lua/" + name + ".lua")
		if err != nil {
			panic(err) // The names are constants, so any test would show this.
		}
		source.Write(text)
	}
	return source.String()
}

// numberOf returns a command's reply as an integer, whichever type the server sent it as.
func numberOf(cmd *goredis.Cmd) (int64, error) {
	if err := cmd.Err(); err != nil {
		return 0, err
	}
	return storage.WholeNumber(cmd.Val())
}
