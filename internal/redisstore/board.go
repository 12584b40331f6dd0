package redisstore

import (
	"cmp"
	"context"
	"slices"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/backend"
)

// postsPerScript bounds how long an exchange keeps Redis from deciding calls.
const postsPerScript = 128

var exchangeScript = loadScript("clock", "exchange")

// Exchange implements backend.Board, in one round trip. Its time is that of the
// first server to answer a post, and it fails only if none does.
func (s *Store) Exchange(ctx context.Context, posts []backend.Post) (now int64, err error) {
	conn := s.conn.Load()
	// In a cluster each key may be in a slot of its own.
	size := postsPerScript
	if conn.sharded {
		size = 1
	}
	groups := slices.Collect(slices.Chunk(posts, size))
	cmds := s.sendPosts(ctx, conn, groups, exchangeScript.EvalSha)
	if slices.ContainsFunc(cmds, func(cmd *goredis.Cmd) bool { return goredis.HasErrorPrefix(cmd.Err(), "NOSCRIPT") }) {
		// Posting twice does no harm.
		cmds = s.sendPosts(ctx, conn, groups, exchangeScript.Eval)
	}

	for i, cmd := range cmds {
		reply, failure := cmd.Slice()
		if failure != nil || len(reply) != len(groups[i])+1 {
			conn.rediscover(ctx)
			err = cmp.Or(err, failure)
			continue
		}
		if at, _ := reply[0].(int64); now == 0 {
			now = at
		}
		for j := range groups[i] {
			notes, _ := reply[j+1].([]any)
			groups[i][j].Notes = make([]string, len(notes))
			for k, note := range notes {
				groups[i][j].Notes[k], _ = note.(string)
			}
		}
	}
	if now != 0 {
		return now, nil
	}
	return 0, err
}

type evaluate func(context.Context, goredis.Scripter, []string, ...any) *goredis.Cmd

func (s *Store) sendPosts(ctx context.Context, conn *connection, groups [][]backend.Post, eval evaluate) (cmds []*goredis.Cmd) {
	pipeline := conn.Pipeline()
	now, _ := s.scriptClock()
	for _, group := range groups {
		keys, args := make([]string, len(group)), append(make([]any, 0, 2*len(group)+2), s.presence.id, now)
		for i, post := range group {
			keys[i], args = keyPrefix+post.Key, append(args, post.Note, post.KeepUntil)
		}
		cmds = append(cmds, eval(ctx, pipeline, keys, args...))
	}
	_, _ = pipeline.Exec(ctx)
	return cmds
}
