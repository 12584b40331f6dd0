package redis

import (
	"context"
	"slices"
	"time"

	goredis "github.com/redis/go-redis/v9"
)

const maxDetours = 16

// A command is one that go-redis may redirect but never repeat.
type command struct {
	*goredis.Cmd
	key        string // its first
	redirected bool   // it has yet to reach the server that holds its key
}

func (*command) NoRetry() bool { return true }

// renew readies the command to go again, with other arguments at its start.
func (c *command) renew(ctx context.Context, start ...any) {
	args := c.Args()
	copy(args, start)
	c.Cmd = goredis.NewCmd(ctx, args...)
}

// A cargo turns jobs into commands, and their replies into results.
type cargo interface {
	pack(ctx context.Context, jobs []*job, spread spread, into []*command) []*command
	// deliver finishes the jobs that wait for no redirected command.
	deliver(*lane)
}

// A trip is one round trip of a lane, and any that it takes to finish its jobs.
type trip struct {
	lane     *lane
	cargo    cargo
	jobs     []*job
	commands []*command
}

func (l *lane) newTrip() *trip {
	t, _ := l.trips.Get().(*trip)
	switch {
	case t != nil:
		return t
	case l.counters:
		return &trip{lane: l, cargo: &counterCargo{unexpired: &l.unexpired, byKey: map[string]int{}}}
	}
	return &trip{lane: l, cargo: &scriptCargo{store: l.store, byGroup: map[batchGroup]*batch{}}}
}

func (t *trip) release() {
	clear(t.jobs)
	clear(t.commands)
	t.jobs, t.commands = t.jobs[:0], t.commands[:0]
	t.lane.trips.Put(t)
}

// run returns when the lane's server has answered. Redirects are followed apart
// from the lane, so that a slot on the move holds up no other.
func (t *trip) run(ctx context.Context) {
	if len(t.jobs) == 0 {
		t.release()
		return
	}
	l, conn, sample := t.lane, t.lane.store.conn.Load(), sampleOf(t.jobs[0])
	t.commands = t.cargo.pack(ctx, t.jobs, conn.spread(), t.commands)
	began := time.Now()
	send(ctx, conn.clientFor(ctx, t.commands[0].key), t.commands)
	if l.watch(ctx, t.commands, sample) {
		l.distance.record(time.Since(began))
	}

	var redirected []*command
	for _, c := range t.commands {
		if c.redirected = isRedirect(c.Err()); c.redirected {
			redirected = append(redirected, c)
		}
	}
	if t.cargo.deliver(l); redirected == nil {
		t.release()
		return
	}
	select {
	case l.detours <- struct{}{}:
		l.store.workers.Go(func() {
			t.follow(ctx, redirected)
			<-l.detours
		})
	default:
		t.arrive(redirected)
	}
}

func isRedirect(err error) bool {
	return err != nil && (goredis.HasErrorPrefix(err, "MOVED ") || goredis.HasErrorPrefix(err, "ASK "))
}

func (t *trip) follow(ctx context.Context, redirected []*command) {
	if conn := t.lane.store.joinCluster(ctx); conn.cluster != nil {
		for _, c := range redirected {
			c.renew(ctx)
		}
		send(ctx, conn, redirected)
	}
	t.arrive(redirected)
}

// arrive delivers the outcome that redirected commands have by now.
func (t *trip) arrive(redirected []*command) {
	for _, c := range redirected {
		if c.redirected = false; c.Err() != nil && !isNil(c.Err()) {
			t.lane.store.reportBadKey(c.key, c.Err())
		}
	}
	t.cargo.deliver(t.lane)
	t.release()
}

// send leaves each command's outcome in it.
func send(ctx context.Context, client goredis.UniversalClient, commands []*command) {
	pipeline(ctx, client, commands)
	if !slices.ContainsFunc(commands, lacksScript) {
		return
	}
	// NOSCRIPT means that nothing ran, so these are safe to send again.
	again := slices.DeleteFunc(slices.Clone(commands), func(c *command) bool { return !lacksScript(c) })
	for _, c := range again {
		c.renew(ctx, "eval", takeScript.source)
	}
	pipeline(ctx, client, again)
}

func lacksScript(c *command) bool {
	return c.Err() != nil && goredis.HasErrorPrefix(c.Err(), "NOSCRIPT")
}

func pipeline(ctx context.Context, client goredis.UniversalClient, commands []*command) {
	var err error
	if len(commands) == 1 {
		err = client.Process(ctx, commands[0])
	} else {
		p := client.Pipeline()
		for _, c := range commands {
			_ = p.Process(ctx, c)
		}
		_, err = p.Exec(ctx)
	}
	// A failure to connect is not always written into the commands.
	for i := 0; err != nil && i < len(commands); i++ {
		if c := commands[i]; c.Err() == nil && c.Val() == nil {
			c.SetErr(err)
		}
	}
}
