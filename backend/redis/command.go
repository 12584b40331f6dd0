package redis

import (
	"context"
	"slices"

	goredis "github.com/redis/go-redis/v9"
)

// A command is one that go-redis may redirect but never repeat. A charge whose reply was
// lost may have landed, and would then land twice.
type command struct {
	*goredis.Cmd
	key        string  // its first, by which it is routed
	script     *script // whose source to send if the server lacks it, or nil
	redirected bool    // it has yet to reach the server that holds its key
}

// newCommand returns a command with no key, for a sender that chooses the server itself.
func newCommand(ctx context.Context, args ...any) *command {
	return &command{Cmd: goredis.NewCmd(ctx, args...)}
}

// NoRetry is asked by go-redis before it would send a command again.
func (*command) NoRetry() bool { return true }

// renew forgets the command's outcome, so that it can go again. Any arguments given replace
// those at its start.
func (c *command) renew(ctx context.Context, start ...any) {
	args := c.Args()
	copy(args, start)
	c.Cmd = goredis.NewCmd(ctx, args...)
}

func lacksScript(c *command) bool {
	return isNoScript(c.Err())
}

// send is pipeline for a trip's commands, and sends a script's source where it is lacking.
func send(ctx context.Context, client goredis.UniversalClient, commands []*command) {
	pipeline(ctx, client, commands)
	if !slices.ContainsFunc(commands, lacksScript) {
		return
	}
	// NOSCRIPT means that nothing ran, so these are safe to send again.
	var again []*command
	for _, c := range commands {
		if lacksScript(c) {
			c.renew(ctx, "eval", c.script.source)
			again = append(again, c)
		}
	}
	pipeline(ctx, client, again)
}

// pipeline sends commands in one round trip, and leaves each one's outcome in it.
func pipeline(ctx context.Context, client goredis.UniversalClient, commands []*command) {
	var err error
	if len(commands) == 1 {
		err = client.Process(ctx, commands[0])
	} else {
		pipe := client.Pipeline()
		for _, c := range commands {
			_ = pipe.Process(ctx, c) // This only queues it.
		}
		_, err = pipe.Exec(ctx)
	}
	if err == nil {
		return
	}
	// A failure to connect is not always written into the commands.
	for _, c := range commands {
		if c.Err() == nil && c.Val() == nil {
			c.SetErr(err)
		}
	}
}
