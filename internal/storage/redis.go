package storage

import (
	_ "embed" // for ClockLua
	"fmt"
	"math"
	"strconv"
)

// KeyPrefix starts every key of Tollgate's own in Redis, and carries the version of all
// that is stored under it.
const KeyPrefix = "tollgate:v1:"

// ItemsPerCommand is how many keys, fields or values to put in one command. Hosts bound a
// command's arguments, ElastiCache Serverless to 3,999.
const ItemsPerCommand = 1000

// ClockLua goes before a script that needs the time, and gives it the function clock.
//
//go:embed clock.lua
var ClockLua string

// PersistLua goes before a script that takes TTLs off keys, and gives it the function persist.
//
//go:embed persist.lua
var PersistLua string

// WholeNumber reads a reply that should be an integer. Some servers send a script's
// numbers as doubles, which the older protocol carries as text.
func WholeNumber(reply any) (int64, error) {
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
			return WholeNumber(f)
		}
	case error:
		// Within a list, the client gives Redis's errors as items.
		return 0, value
	}
	return 0, UnexpectedReply(reply, "a whole number")
}

// Texts reads a reply that should be a list of strings.
func Texts(reply any) ([]string, error) {
	const want = "a list of strings"
	items, ok := reply.([]any)
	if !ok {
		return nil, UnexpectedReply(reply, want)
	}
	texts := make([]string, len(items))
	for i, item := range items {
		text, ok := item.(string)
		if !ok {
			return nil, UnexpectedReply(reply, want)
		}
		texts[i] = text
	}
	return texts, nil
}

// UnexpectedReply returns the error for a reply that is not what was wanted. It names only
// the reply's type, since its value may hold a caller's text and errors are logged.
func UnexpectedReply(reply any, want string) error {
	return fmt.Errorf("redis answered with a %T where %s was due", reply, want)
}
