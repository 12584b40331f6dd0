package redis

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"regexp"

	"github.com/tollgate-rls/tollgate/internal/background"
	"github.com/tollgate-rls/tollgate/internal/bounded"
)

var tryCommandsScript = loadScript("try_commands")

// A Refusal is a command that Redis does not know, or does not permit.
type Refusal struct {
	// Command is written as in an ACL, such as "time" or "cluster|slots". It is "keys" if the
	// user may not touch Tollgate's keys.
	Command string
	// Cost says what goes wrong without it.
	Cost string
	// Harmless is set if limits and bills stay right without it.
	Harmless bool
}

// Refusals returns what Redis has refused on the store's connections so far, by whichever
// feature it was sent. Each has also been logged once. It may make a round trip, to find out
// what a script was refused.
func (s *Store) Refusals(ctx context.Context) []Refusal {
	s.refusals.nameTheUnnamed(ctx, s.connector.current())

	s.refusals.mu.Lock()
	defer s.refusals.mu.Unlock()
	var list []Refusal
	for _, command := range slices.Sorted(maps.Keys(s.refusals.named)) {
		list = append(list, refusalOf(command))
	}
	return list
}

// refusals is a go-redis hook that notes the commands that Redis refuses.
type refusals struct {
	log *slog.Logger
	// unnamed is set when a script has been refused a command. Not every server says which.
	unnamed atomic.Bool
	// timeInDoubt is set at the same moments, since the command may have been TIME.
	timeInDoubt atomic.Bool
	// checkNow has the store look into that at once, which is asked only now and then.
	checkNow     background.Signal
	askedToCheck bounded.Sometimes
	// naming makes whoever wants the names wait for an attempt that is under way.
	naming sync.Mutex

	mu    sync.Mutex
	named map[string]bool
}

func newRefusals(log *slog.Logger, checkNow background.Signal) *refusals {
	return &refusals{log: log, checkNow: checkNow, named: map[string]bool{}}
}

// isTimeInDoubt reports whether a script has been refused anything since it was last asked.
func (r *refusals) isTimeInDoubt() bool {
	return r.timeInDoubt.Swap(false)
}

// note logs a refused command the first time.
func (r *refusals) note(command string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.named[command] {
		return
	}
	r.named[command] = true

	refusal := refusalOf(command)
	level := slog.LevelError
	if refusal.Harmless {
		level = slog.LevelWarn
	}
	if refusal.Cost == costsNothing {
		level = slog.LevelInfo
	}
	r.log.Log(context.Background(), level, "Redis refuses a command", "command", command, "cost", refusal.Cost)
}

// inspect looks at the outcome of a command that has failed.
func (r *refusals) inspect(cmd goredis.Cmder, err error) {
	if !isReply(err) || isNil(err) {
		return
	}
	switch refusalIn(err.Error()) {
	case ofKeys:
		r.note(keysRefused)
	case ofCommand:
		if !isOfHandshake(err.Error(), cmd) {
			r.note(aclNameOf(cmd))
		}
	case ofCommandInScript:
		r.unnamed.Store(true)
		r.timeInDoubt.Store(true)
		if r.askedToCheck.IsDue(time.Now(), checkInterval) {
			r.checkNow.Send()
		}
	case noRefusal:
	}
}

// nameTheUnnamed has a script try every command, if one has been refused any since last time.
func (r *refusals) nameTheUnnamed(ctx context.Context, conn *connection) {
	r.naming.Lock()
	defer r.naming.Unlock()
	if !r.unnamed.Swap(false) {
		return
	}
	// If this fails, the next refusal leads to another attempt.
	failures, _ := tryCommandsScript.Run(ctx, conn, []string{newProbeKey()}).StringSlice()
	for ; len(failures) >= 2; failures = failures[2:] {
		command := failures[0]
		reason := failures[1]
		if refusalIn(reason) == ofCommandInScript {
			r.note(command)
		}
	}
}

// isOfHandshake reports whether a command has failed only because its connection could not be
// opened. What was refused then has been noted by itself.
func isOfHandshake(errorText string, cmd goredis.Cmder) bool {
	named := handshakeCommand.FindStringSubmatch(errorText)
	return named != nil && !strings.EqualFold(named[1], cmd.Name())
}

// handshakeCommand finds the first thing that an error quotes, if that is such a command.
var handshakeCommand = regexp.MustCompile("(?i)^[^'`]*['`](auth|select)['`]")

// aclNameOf includes the subcommand of a command that has them.
func aclNameOf(cmd goredis.Cmder) string {
	name := cmd.Name()
	args := cmd.Args()
	if (name != "cluster" && name != "config" && name != "sentinel") || len(args) < 2 {
		return name
	}
	subcommand, _ := args[1].(string)
	return name + "|" + strings.ToLower(subcommand)
}

func (r *refusals) ProcessHook(next goredis.ProcessHook) goredis.ProcessHook {
	return func(ctx context.Context, cmd goredis.Cmder) error {
		err := next(ctx, cmd)
		if err != nil {
			r.inspect(cmd, err)
		}
		return err
	}
}

func (r *refusals) ProcessPipelineHook(next goredis.ProcessPipelineHook) goredis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []goredis.Cmder) error {
		err := next(ctx, cmds)
		// A cluster's client keeps its commands' errors out of err.
		for _, cmd := range cmds {
			if failure := cmd.Err(); failure != nil {
				r.inspect(cmd, failure)
			}
		}
		return err
	}
}

func (*refusals) DialHook(next goredis.DialHook) goredis.DialHook { return next }

// A refusalKind is what an error says that Redis has refused.
type refusalKind int

const (
	noRefusal refusalKind = iota
	ofKeys
	ofCommand
	ofCommandInScript
)

// refusalWordings are those of Redis 6.2 to 8, Valkey and proxies, in lower case. The first
// that an error contains counts.
var refusalWordings = []struct {
	text string
	kind refusalKind
}{
	{"permissions to access", ofKeys},
	{"can't access at least one of the keys", ofKeys},
	{"script can't run this command", ofCommandInScript},
	{"acl failure in script", ofCommandInScript},
	{"command called from", ofCommandInScript},
	{"not allowed from script", ofCommandInScript},
	{"noperm", ofCommand},
	{"unknown command", ofCommand},
	{"unknown subcommand", ofCommand},
	{"unsupported command", ofCommand},
	{"command is not allowed", ofCommand},
}

func refusalIn(errorText string) refusalKind {
	lower := strings.ToLower(errorText)
	for _, wording := range refusalWordings {
		if strings.Contains(lower, wording.text) {
			return wording.kind
		}
	}
	return noRefusal
}
