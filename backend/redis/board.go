package redis

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

// postsPerScript bounds how long an exchange keeps Redis from deciding calls.
const postsPerScript = 128

var exchangeScript = loadTimedScript("exchange")

// Exchange implements backend.Board, in one round trip. Its time is that of the
// first server to answer a post, and it fails only if none does.
func (s *Store) Exchange(ctx context.Context, posts []backend.Post) (now int64, err error) {
	conn := s.conn.Load()
	// Each key may be on a server of its own.
	size := postsPerScript
	if conn.spread() != oneServer {
		size = 1
	}
	groups := slices.Collect(slices.Chunk(posts, size))
	cmds := s.sendPosts(ctx, conn, groups, exchangeScript.EvalSha)
	if slices.ContainsFunc(cmds, func(cmd *goredis.Cmd) bool { return goredis.HasErrorPrefix(cmd.Err(), "NOSCRIPT") }) {
		// Posting twice does no harm.
		cmds = s.sendPosts(ctx, conn, groups, exchangeScript.Eval)
	}

	for i, cmd := range cmds {
		at, failure := readNotes(cmd, groups[i])
		if failure != nil {
			conn.rediscover(ctx)
		}
		now, err = cmp.Or(now, at), cmp.Or(err, failure)
	}
	if now != 0 {
		return now, nil
	}
	return 0, err
}

// readNotes fills in all of a script's posts, or none.
func readNotes(cmd *goredis.Cmd, posts []backend.Post) (now int64, err error) {
	reply, err := cmd.Slice()
	if err != nil {
		return 0, err
	}
	if len(reply) != len(posts)+1 {
		return 0, fmt.Errorf("the script returned %d values for %d keys", len(reply), len(posts))
	}
	notes := make([][]string, len(posts))
	now, err = storage.WholeNumber(reply[0])
	for i := 0; err == nil && i < len(posts); i++ {
		notes[i], err = storage.Texts(reply[i+1])
	}
	if err != nil {
		return 0, err
	}
	for i := range posts {
		posts[i].Notes = notes[i]
	}
	return now, nil
}

type evaluate func(context.Context, goredis.Scripter, []string, ...any) *goredis.Cmd

func (s *Store) sendPosts(ctx context.Context, conn *connection, groups [][]backend.Post, eval evaluate) (cmds []*goredis.Cmd) {
	pipeline := conn.Pipeline()
	now, _ := s.scriptClock()
	for _, group := range groups {
		keys, args := make([]string, len(group)), append(make([]any, 0, 2*len(group)+2), s.presence.id, now)
		for i, post := range group {
			keys[i], args = storage.KeyPrefix+post.Key, append(args, post.Note, post.KeepUntil)
		}
		cmds = append(cmds, eval(ctx, pipeline, keys, args...))
	}
	_, _ = pipeline.Exec(ctx)
	return cmds
}
