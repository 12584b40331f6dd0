package redis

import (
	"context"
	"strings"

	goredis "github.com/redis/go-redis/v9"
)

// plainHandshake is a go-redis hook that opens connections with AUTH alone. go-redis
// always tries HELLO first, and twemproxy hangs up on that.
type plainHandshake struct{}

// helloRefused passes for a server's reply, so go-redis takes the server for one that is too
// old to know HELLO, and goes on with AUTH.
type helloRefused struct{}

func (helloRefused) Error() string { return "ERR HELLO is not sent" }
func (helloRefused) RedisError()   {}

func (plainHandshake) ProcessHook(next goredis.ProcessHook) goredis.ProcessHook {
	return func(ctx context.Context, cmd goredis.Cmder) error {
		if _, ours := cmd.(*command); ours {
			return next(ctx, cmd) // The store's own commands are no part of a handshake.
		}
		if cmd.Name() == "hello" {
			return helloRefused{}
		}
		err := next(ctx, cmd)
		// A password is often given to the clients before Redis is told to ask for it. Such
		// a server would have let HELLO in, so its complaint about AUTH is ignored.
		if err != nil && cmd.Name() == "auth" && saysNoPasswordIsSet(err) {
			cmd.SetErr(nil)
			return nil
		}
		return err
	}
}

// saysNoPasswordIsSet knows both of the wordings that servers have for it.
func saysNoPasswordIsSet(err error) bool {
	text := err.Error()
	return strings.Contains(text, "without any password configured") || strings.Contains(text, "no password is set")
}

func (plainHandshake) DialHook(next goredis.DialHook) goredis.DialHook { return next }

func (plainHandshake) ProcessPipelineHook(next goredis.ProcessPipelineHook) goredis.ProcessPipelineHook {
	return next
}
