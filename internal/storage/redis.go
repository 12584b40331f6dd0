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

// ClockLua goes before a script that needs the time, and gives it the function clock.
//
//go:embed clock.lua
var ClockLua string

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
		return 0, value
	}
	return 0, UnexpectedReply(reply, "a whole number")
}

// Texts reads a reply that should be a list of strings.
func Texts(reply any) ([]string, error) {
	items, ok := reply.([]any)
	all := make([]string, len(items))
	for i := 0; ok && i < len(items); i++ {
		all[i], ok = items[i].(string)
	}
	if !ok {
		return nil, UnexpectedReply(reply, "a list of strings")
	}
	return all, nil
}

// UnexpectedReply gives only the type, since a value may be a caller's.
func UnexpectedReply(reply any, want string) error {
	return fmt.Errorf("redis answered with a %T where %s was due", reply, want)
}
