package redis

import (
	"context"
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
)

// A scriptCodec sends jobs in as few batches as the servers allow.
type scriptCodec struct {
	batches []*batch // All are kept for reuse. Those in use are the first len(byGroup).
	byGroup map[batchGroup]*batch
	replay  replay
	lane    *lane
	store   *Store
}

// A batchGroup is equal for the jobs that go in one batch.
type batchGroup struct {
	partition string
	// Plain calls go apart from the rest, which would force the slower way through the script on them.
	plain bool
	// acrossSlots stands for every partition.
	acrossSlots bool
}

func newScriptCodec(l *lane) *scriptCodec {
	return &scriptCodec{lane: l, store: l.store, byGroup: map[batchGroup]*batch{}}
}

func (c *scriptCodec) inUse() []*batch {
	return c.batches[:len(c.byGroup)]
}

func (c *scriptCodec) pack(ctx context.Context, jobs []*job, spread spread, commands []*command) []*command {
	clear(c.byGroup)
	mayCrossSlots := len(jobs) > 1 && c.store.connector.current().crossesSlots.Load() && !c.lane.crossing.isPaused()
	for _, j := range jobs {
		group := batchGroup{plain: j.plain, acrossSlots: mayCrossSlots && j.mayCrossSlots()}
		spreadForJob := spread
		if j.keepsToItsKey {
			spreadForJob = byKey
		}
		if !group.acrossSlots {
			// The keys of one job share a partition, so the first speaks for all.
			group.partition = spreadForJob.partitionOf(j.keys[0])
		}
		b := c.batchFor(group)
		b.spread = spreadForJob
		b.acrossSlots = group.acrossSlots
		b.add(j)
	}
	for _, b := range c.inUse() {
		commands = append(commands, b.seal(ctx))
	}
	return commands
}

// mayCrossSlots reports whether a job may share a script with those of other slots. Such a script
// must read all of its keys whole before it writes any, which it cannot do with logs and places.
func (j *job) mayCrossSlots() bool {
	if j.keepsToItsSlot || j.keepsToItsKey {
		return false
	}
	return j.plain || !slices.ContainsFunc(j.shapes, func(s backend.Shape) bool { return staysInRedis(s.Algorithm) })
}

func (c *scriptCodec) batchFor(group batchGroup) *batch {
	if b, ok := c.byGroup[group]; ok {
		return b
	}
	next := len(c.byGroup)
	if next == len(c.batches) {
		c.batches = append(c.batches, newBatch())
	}
	b := c.batches[next]
	b.reset(c.store.settings.scriptClock())
	c.byGroup[group] = b
	return b
}

func (c *scriptCodec) deliver(l *lane) {
	for _, b := range c.inUse() {
		// A trip with redirects delivers twice, and a batch with no jobs was done the first time.
		if len(b.jobs) == 0 || b.redirected {
			continue
		}
		c.deliverBatch(b, l)
		clear(b.jobs)
		b.jobs = b.jobs[:0]
	}
}

func (c *scriptCodec) deliverBatch(b *batch, l *lane) {
	undecided, err := c.replay.run(b, c.store)
	crossedSlots := isCrossSlot(err)
	if crossedSlots {
		c.store.connector.learnOfCrossSlot()
	}
	mayGoBySlots := err != nil && b.acrossSlots && l.crossing.failed(err)
	for _, j := range undecided {
		switch {
		case mayGoBySlots:
			j.keepsToItsSlot = true
			l.resubmit(j)
		case err == nil:
			// The script stopped before this job, so as not to block Redis for too long.
			l.resubmit(j)
		case crossedSlots && hasOneTag(j.keys) && !hasOneTag(b.keys):
			// Nothing ran, and only the other jobs' keys were in the way. The next trip keeps them apart.
			l.resubmit(j)
		case crossedSlots:
			// Store.Take divides such a call, and tries again.
			j.finish(errCrossSlot)
		case isSlotMoving(err):
			// scriptStore.Take sends such a call again, key by key.
			j.finish(errSlotMoving)
		default:
			j.finish(err)
		}
	}
}
