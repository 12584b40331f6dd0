package redis

import (
	"context"
	"time"
)

// A codec turns the jobs of one trip into commands, and their replies into results.
type codec interface {
	// pack appends to commands those that the jobs need, which are at least one.
	pack(ctx context.Context, jobs []*job, spread spread, commands []*command) []*command
	// deliver finishes the jobs that wait for no redirected command. If there were any that
	// did, it is called once more for those.
	deliver(*lane)
}

// A trip is one round trip of a lane, and any further one that it takes to follow a cluster's
// redirects. Each of its jobs is finished or queued again before the trip is used anew.
type trip struct {
	lane     *lane
	codec    codec
	jobs     []*job
	commands []*command
}

func (l *lane) newTrip() *trip {
	if t, ok := l.spareTrips.Get().(*trip); ok {
		return t
	}
	if l.counters {
		return &trip{lane: l, codec: newCounterCodec(&l.owedExpiries)}
	}
	return &trip{lane: l, codec: newScriptCodec(l)}
}

func (t *trip) release() {
	clear(t.jobs)
	clear(t.commands)
	t.jobs = t.jobs[:0]
	t.commands = t.commands[:0]
	t.lane.spareTrips.Put(t)
}

// run returns when the lane's server has answered. Redirects are followed apart
// from the lane, so that a slot on the move holds up no other.
func (t *trip) run(ctx context.Context) {
	if len(t.jobs) == 0 {
		t.release() // All of its callers had left.
		return
	}
	t.sendJobs(ctx)
	redirected := t.markRedirected()
	l := t.lane
	t.codec.deliver(l)
	if len(redirected) == 0 {
		t.release()
		return
	}
	select {
	case l.following <- struct{}{}:
		l.store.workers.Go(func() {
			t.follow(ctx, redirected)
			<-l.following
		})
	default:
		// Too many trips are following redirects already, so these jobs fail with theirs.
		t.finishRedirected(redirected)
	}
}

func (t *trip) sendJobs(ctx context.Context) {
	l := t.lane
	conn := l.store.connector.current()
	sample := sampleOf(t.jobs[0])
	t.commands = t.codec.pack(ctx, t.jobs, conn.spread(), t.commands)

	began := time.Now()
	send(ctx, conn.clientFor(ctx, t.commands[0].key), t.commands)
	working := l.judgeTrip(ctx, t.commands, sample)
	if working {
		// The time that a failure takes says nothing of how far away the server is.
		l.latency.record(time.Since(began))
	}
}

// markRedirected returns the commands that it marks.
func (t *trip) markRedirected() (redirected []*command) {
	for _, c := range t.commands {
		c.redirected = isRedirect(c.Err())
		if c.redirected {
			redirected = append(redirected, c)
		}
	}
	return redirected
}

// follow sends commands again through the whole cluster's client, which follows redirects.
// That is safe, since a redirected command has not run.
func (t *trip) follow(ctx context.Context, redirected []*command) {
	// This may be the first sign that a lone address is a cluster's node.
	conn := t.lane.store.connector.joinCluster(ctx, redirected[0].Err())
	if conn.cluster != nil {
		for _, c := range redirected {
			c.renew(ctx)
		}
		send(ctx, conn, redirected)
	}
	t.finishRedirected(redirected)
}

// finishRedirected delivers whatever outcome the redirected commands have, and ends the trip.
func (t *trip) finishRedirected(redirected []*command) {
	for _, c := range redirected {
		c.redirected = false
		if err := c.Err(); err != nil && !isNil(err) && !isSlotMoving(err) {
			t.lane.store.reportBadKey(c.key, err)
		}
	}
	t.codec.deliver(t.lane)
	t.release()
}
