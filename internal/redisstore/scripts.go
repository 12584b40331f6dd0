package redisstore

import (
	"embed"
	"fmt"
	"math"
	"strconv"
	"strings"

	goredis "github.com/redis/go-redis/v9"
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
		text, err := luaFiles.ReadFile("lua/" + name + ".lua")
		if err != nil {
			panic(err) // the names are constants
		}
		source.Write(text)
	}
	return script{goredis.NewScript(source.String()), source.String()}
}

// wholeNumber reads a reply that should be an integer. Some servers send a script's
// numbers as doubles, which the older protocol carries as text.
func wholeNumber(reply any) (int64, error) {
	switch value := reply.(type) {
	case int64:
		return value, nil
	case float64:
		if value == math.Trunc(value) && math.Abs(value) < math.MaxInt64 {
			return int64(value), nil
		}
	case string:
		if n, err := strconv.ParseInt(value, 10, 64); err == nil {
			return n, nil
		}
		if f, err := strconv.ParseFloat(value, 64); err == nil {
			return wholeNumber(f)
		}
	case error:
		return 0, value
	}
	return 0, unexpected(reply, "a whole number")
}

// numberOf is wholeNumber for a command.
func numberOf(cmd *goredis.Cmd) (int64, error) {
	if err := cmd.Err(); err != nil {
		return 0, err
	}
	return wholeNumber(cmd.Val())
}

// texts reads a reply that should be a list of strings.
func texts(reply any) ([]string, error) {
	items, ok := reply.([]any)
	all := make([]string, len(items))
	for i := 0; ok && i < len(items); i++ {
		all[i], ok = items[i].(string)
	}
	if !ok {
		return nil, unexpected(reply, "a list of strings")
	}
	return all, nil
}

// unexpected gives only the type, since a value may be a caller's.
func unexpected(reply any, want string) error {
	return fmt.Errorf("redis answered with a %T where %s was due", reply, want)
}
