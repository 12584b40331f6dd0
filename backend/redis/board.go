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

// Exchange implements [backend.Board], in one round trip. Its time is that of the first
// server to answer a post. It fails only if none does: if some do, the other posts are left
// with nil Notes.
func (s *Store) Exchange(ctx context.Context, posts []backend.Post) (now int64, err error) {
	conn := s.connector.current()
	groupSize := postsPerScript
	if conn.spread() != oneServer {
		groupSize = 1 // Each key may be on a server of its own.
	}
	groups := slices.Collect(slices.Chunk(posts, groupSize))

	cmds := s.sendPosts(ctx, conn, groups, exchangeScript.EvalSha)
	if slices.ContainsFunc(cmds, func(cmd *goredis.Cmd) bool { return isNoScript(cmd.Err()) }) {
		// A note replaces the one before it, so it does no harm to post them all again.
		cmds = s.sendPosts(ctx, conn, groups, exchangeScript.Eval)
	}

	for i, cmd := range cmds {
		serverTime, failure := readNotes(cmd, groups[i])
		if failure != nil {
			conn.rediscover(ctx)
		}
		now = cmp.Or(now, serverTime)
		err = cmp.Or(err, failure)
	}
	if now != 0 {
		return now, nil
	}
	return 0, err
}

// An evalFunc is a script's Eval or its EvalSha.
type evalFunc func(context.Context, goredis.Scripter, []string, ...any) *goredis.Cmd

// sendPosts runs the script once for each group, and returns the commands in that order.
func (s *Store) sendPosts(ctx context.Context, conn *connection, groups [][]backend.Post, eval evalFunc) []*goredis.Cmd {
	var cmds []*goredis.Cmd
	pipeline := conn.Pipeline()
	now, _ := s.settings.scriptClock()
	for _, group := range groups {
		keys := make([]string, len(group))
		args := make([]any, 0, 2+2*len(group))
		args = append(args, s.presence.id, now)
		for i, post := range group {
			keys[i] = storage.KeyPrefix + post.Key
			args = append(args, post.Note, post.KeepUntil)
		}
		cmds = append(cmds, eval(ctx, pipeline, keys, args...))
	}
	_, _ = pipeline.Exec(ctx) // Each command's own outcome is read instead.
	return cmds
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
	now, err = storage.WholeNumber(reply[0])
	if err != nil {
		return 0, err
	}
	notes := make([][]string, len(posts))
	for i := range posts {
		notes[i], err = storage.Texts(reply[i+1])
		if err != nil {
			return 0, err
		}
	}
	for i := range posts {
		posts[i].Notes = notes[i]
	}
	return now, nil
}
