package redischeck

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/internal/storage"
)

// A scratch is a go-redis hook that keeps a check away from the user's data. It lets no
// command name a key without the scratch name in it. It also remembers the keys, so that
// they can be deleted without a SCAN, and the errors, which background work tells nobody.
type scratch struct {
	name string

	mu sync.Mutex
	// keys holds each key that may have been written, with the first key of its command. A
	// proxy that ignores hash tags has put it on the server of that one.
	keys     map[placedKey]bool
	failures []failure
}

type placedKey struct{ first, key string }

func newScratch(name string) *scratch { return &scratch{name: name, keys: map[placedKey]bool{}} }

// DialHook implements goredis.Hook.
func (*scratch) DialHook(next goredis.DialHook) goredis.DialHook { return next }

// ProcessHook implements goredis.Hook.
func (s *scratch) ProcessHook(next goredis.ProcessHook) goredis.ProcessHook {
	return func(ctx context.Context, cmd goredis.Cmder) error {
		keys := s.confine(cmd)
		err := next(ctx, cmd)
		s.record(ctx, cmd, keys, err)
		return err
	}
}

// ProcessPipelineHook implements goredis.Hook.
func (s *scratch) ProcessPipelineHook(next goredis.ProcessPipelineHook) goredis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []goredis.Cmder) error {
		keys := make([][]string, len(cmds))
		for i, cmd := range cmds {
			keys[i] = s.confine(cmd)
		}
		err := next(ctx, cmds)
		for i, cmd := range cmds {
			s.record(ctx, cmd, keys[i], cmd.Err())
		}
		return err
	}
}

// confine renames those of a command's keys that no prefix separates, such as the list of
// replicas, and returns them all.
func (s *scratch) confine(cmd goredis.Cmder) (keys []string) {
	args := keyArguments(cmd)
	for i := range args {
		key := textOf(args[i])
		isOurs := strings.Contains(key, s.name)
		if !isOurs && !strings.HasPrefix(key, storage.KeyPrefix) {
			continue // It is no key, but a word such as a subcommand.
		}
		if !isOurs {
			key = s.rename(key)
			args[i] = key
		}
		keys = append(keys, key)
	}
	return keys
}

// rename keeps the key's slot, since its server has been chosen already.
func (s *scratch) rename(key string) string {
	if strings.Contains(key, "{") {
		return key + s.name
	}
	return storage.KeyPrefix + "{" + key + "}" + s.name
}

// crossesSlots reports whether a command is a script that declares none of its keys.
func crossesSlots(cmd goredis.Cmder) bool {
	const keyCount = 2
	isScript := cmd.Name() == "eval" || cmd.Name() == "evalsha"
	return isScript && textOf(cmd.Args()[keyCount]) == "0"
}

// keyArguments returns the part of a command's arguments where it would have keys.
func keyArguments(cmd goredis.Cmder) []any {
	args := cmd.Args()
	switch cmd.Name() {
	case "eval", "evalsha":
		const firstKey = 3 // after the script and the count of keys
		count, _ := strconv.Atoi(textOf(args[firstKey-1]))
		if crossesSlots(cmd) {
			return args[firstKey:] // A script across slots has its keys among its arguments.
		}
		return args[firstKey : firstKey+count]
	case "mget", "del":
		return args[1:]
	}
	return args[1:min(2, len(args))]
}

func textOf(argument any) string {
	switch value := argument.(type) {
	case *string:
		return *value
	case []byte:
		return string(value)
	}
	return fmt.Sprint(argument)
}

// isQuestion marks the context of the check's own commands, whose errors are handled where
// they are sent, and which write nothing.
type isQuestion struct{}

func asQuestion(ctx context.Context) context.Context {
	return context.WithValue(ctx, isQuestion{}, true)
}

func (s *scratch) record(ctx context.Context, cmd goredis.Cmder, keys []string, err error) {
	if len(keys) == 0 || ctx.Value(isQuestion{}) != nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !ranNothing(err) {
		for _, key := range keys {
			first := keys[0]
			if crossesSlots(cmd) {
				first = key // A cluster has each key in its own slot.
			}
			s.keys[placedKey{first: first, key: key}] = true
		}
	}
	// Work that is cut short when the replica stops has not failed.
	// Nor has a script across slots, which the store does without if it must.
	if isRoutine(err) || crossesSlots(cmd) || errors.Is(ctx.Err(), context.Canceled) {
		return
	}
	s.failures = append(s.failures, failure{feature: featureOf(keys[0]), err: err})
}

// takeFailures returns the failures since it was last called.
func (s *scratch) takeFailures() []failure {
	s.mu.Lock()
	defer s.mu.Unlock()
	failures := s.failures
	s.failures = nil
	return failures
}

// evictionCount is the one feature whose failure changes no answer and no bill.
const evictionCount = "the count of evictions"

// featuresByKey says whose a key is, by a part of its name. The first match wins.
var featuresByKey = []struct{ part, feature string }{
	{"{policy", "plans"},
	{"{history:", "history"},
	{"{archive:", "settlements"},
	{"{bans:", "bans"},
	{"{learned_kinds:", "learn"},
	{"{growth_trends:", "max_growth"},
	{"!flights", "notices"},
	{"{reports:", "the console"},
	{"{waiting:", "restores"},
	{"{info:", evictionCount},
	{"replicas}", "the count of replicas"},
}

func featureOf(key string) string {
	for _, known := range featuresByKey {
		if strings.Contains(key, known.part) {
			return known.feature
		}
	}
	return "limits"
}

// deleteLua tries each way to delete a key, since an ACL may allow only one.
const deleteLua = `
local function works(...) return type(redis.pcall(...)) == 'number' end
local key = KEYS[2]
return (works('PEXPIRE', key, 0) or works('EXPIRE', key, 0) or works('DEL', key)) and 1 or 0`

// cleanUp deletes the keys that were written, and reports whether all are known to be gone.
func (s *scratch) cleanUp(ctx context.Context, client goredis.UniversalClient) bool {
	s.mu.Lock()
	keys := slices.Collect(maps.Keys(s.keys))
	s.mu.Unlock()

	// Most keys need no script, and a Redis for counters may allow none.
	plain := make([]*goredis.BoolCmd, len(keys))
	pipe := client.Pipeline()
	for i, placed := range keys {
		plain[i] = pipe.Expire(ctx, placed.key, 0)
	}
	_, _ = pipe.Exec(ctx) // Each command's own outcome is read instead.

	var scripted []*goredis.Cmd
	for i, placed := range keys {
		mayBeElsewhere := placed.key != placed.first && !plain[i].Val()
		if plain[i].Err() != nil || mayBeElsewhere {
			scripted = append(scripted, pipe.Eval(ctx, deleteLua, []string{placed.first, placed.key}))
		}
	}
	_, _ = pipe.Exec(ctx)
	return !slices.ContainsFunc(scripted, func(cmd *goredis.Cmd) bool {
		deleted, _ := storage.WholeNumber(cmd.Val())
		return deleted == 0
	})
}
