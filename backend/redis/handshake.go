package redis

import (
	"context"
	"strings"

	goredis "github.com/redis/go-redis/v9"
)

// plainHandshake is a go-redis hook that opens connections with AUTH alone. go-redis
// always tries HELLO first, and twemproxy hangs up on that.
type plainHandshake struct{}

// helloRefused makes go-redis take the server for an old one.
type helloRefused struct{}

func (helloRefused) Error() string { return "ERR HELLO is not sent" }
func (helloRefused) RedisError()   {}

func (plainHandshake) ProcessHook(next goredis.ProcessHook) goredis.ProcessHook {
	return func(ctx context.Context, cmd goredis.Cmder) error {
		if _, ours := cmd.(*command); ours {
			return next(ctx, cmd)
		}
		if cmd.Name() == "hello" {
			return helloRefused{}
		}
		err := next(ctx, cmd)
		// HELLO would have got in, and passwords are often set on the client first.
		if err != nil && cmd.Name() == "auth" &&
			(strings.Contains(err.Error(), "without any password configured") || strings.Contains(err.Error(), "no password is set")) {
			cmd.SetErr(nil)
			return nil
		}
		return err
	}
}

func (plainHandshake) DialHook(next goredis.DialHook) goredis.DialHook { return next }

func (plainHandshake) ProcessPipelineHook(next goredis.ProcessPipelineHook) goredis.ProcessPipelineHook {
	return next
}
