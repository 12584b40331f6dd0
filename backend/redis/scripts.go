package redis

import (
	"embed"
	"strings"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/internal/storage"
)

//go:embed lua
var luaFiles embed.FS

type script struct {
	*goredis.Script
	source string
}

// loadScript joins embedded files into one script.
func loadScript(names ...string) script {
	var source strings.Builder
	for _, name := range names {
		if name == "clock" {
			source.WriteString(storage.ClockLua)
			continue
		}
		text, err := luaFiles.ReadFile("lua/" + name + ".lua")
		if err != nil {
			panic(err) // the names are constants
		}
		source.Write(text)
	}
	return script{goredis.NewScript(source.String()), source.String()}
}

// numberOf is WholeNumber for a command.
func numberOf(cmd *goredis.Cmd) (int64, error) {
	if err := cmd.Err(); err != nil {
		return 0, err
	}
	return storage.WholeNumber(cmd.Val())
}
