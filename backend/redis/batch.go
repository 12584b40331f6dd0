package redis

import (
	"context"
	"encoding/binary"
	"math"
	"slices"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/backend"
)

var takeScript = loadScript("arithmetic", "take_plain", "prices", "journal",
	"token_bucket", "fixed_window", "sliding_window", "log_pages", "sliding_log", "places", "acceleration", "take")

// maxReadAtOnce is within what Lua can pass to one command.
const maxReadAtOnce = 4096

// A batch is the calls that go to Redis in one run of the take script. Its two
// arguments are packed little-endian, numbers as doubles, which costs Redis far less
// than as many separate values:
//
//	head   now (0 for Redis's clock), grace, whether the batch is plain, whether
//	       to read all keys at once, and then each distinct shape
//	body   each request, with the number that follow it in its call
//	reply  each key's value before the batch; then now, the number of requests
//	       decided, and the result of each that only the script can read
type batch struct {
	command
	jobs       []*job
	keys       []string
	head, body []byte
	keyIndex   map[string]uint16
	shapeAt    map[backend.Shape]uint32
	plain      bool
	hasLog     bool
}

const flagsAt = 16 // in the head

// reset empties the batch. A key outlives its bucket by grace, since Redis
// expires keys by the millisecond.
func (b *batch) reset(now int64, grace time.Duration) {
	if b.keyIndex == nil {
		b.keyIndex, b.shapeAt = map[string]uint16{}, map[backend.Shape]uint32{}
	}
	clear(b.jobs)
	clear(b.keyIndex)
	clear(b.shapeAt)
	b.jobs, b.keys, b.body, b.plain, b.hasLog = b.jobs[:0], b.keys[:0], b.body[:0], true, false
	b.head = append(appendNumbers(b.head[:0], now, grace.Microseconds()), 0, 0)
}

func (b *batch) add(j *job) {
	b.jobs, b.plain = append(b.jobs, j), b.plain && j.plain
	order := binary.LittleEndian
	for i := range j.requests {
		r := &j.requests[i]
		b.hasLog = b.hasLog || r.Shape.Algorithm == backend.SlidingLog
		b.body = order.AppendUint16(b.body, b.indexKey(j.keys[i]))
		b.body = order.AppendUint32(b.body, b.placeShape(r.Shape, j.now))
		b.body = appendNumbers(order.AppendUint16(b.body, uint16(len(j.requests)-1-i)), r.Cost)

		var parent uint16
		if r.Parent > 0 {
			parent = b.indexKey(j.parentKey(i))
		}
		b.body = append(order.AppendUint16(b.body, parent), byte(r.Op), bit(r.Always)|bit(r.Advisory)<<1)
		switch b.body = order.AppendUint16(b.body, r.Quota); {
		case r.Shape.Algorithm == backend.Concurrent:
			b.body = appendNumbers(b.body, int64(r.Place), 0)
		case r.Op == backend.Refund:
			b.body = appendNumbers(b.body, r.Undoes.At, r.Undoes.Used)
		default:
			b.body = appendNumbers(b.body, r.MaxDelay.Microseconds(), r.Undoes.At)
		}
	}
}

// isPlain reports whether take_plain.lua can decide a call.
func isPlain(requests []backend.Request, keys []string) bool {
	const longest = 16 // it is searched for a key that comes twice
	for i := range requests {
		r, s := &requests[i], requests[i].Shape
		if s.Algorithm != backend.TokenBucket || s.Stepped || s.Spent > 0 || r.Op != backend.Take || r.Cost == 0 ||
			r.Always || r.Advisory || r.Quota != 0 || r.Parent != 0 || i == longest || slices.Contains(keys[:i], keys[i]) {
			return false
		}
	}
	return true
}

// indexKey numbers keys from 1, as Lua does.
func (b *batch) indexKey(key string) uint16 {
	index, ok := b.keyIndex[key]
	if !ok {
		b.keys = append(b.keys, key)
		index = uint16(len(b.keys))
		b.keyIndex[key] = index
	}
	return index
}

// placeShape returns the position of a shape in the head, from 1.
func (b *batch) placeShape(s *backend.Shape, now int64) uint32 {
	position, ok := b.shapeAt[*s]
	if ok {
		return position
	}
	var edges [3]int64
	if s.Calendar.Zone != nil {
		const maxSkew = int64(12 * time.Hour / time.Microsecond)
		edges[0] = s.WindowEnd(now - maxSkew)
		edges[1] = s.WindowEnd(edges[0])
		edges[2] = s.WindowEnd(edges[1])
	}
	position = uint32(len(b.head) + 1)
	b.head = appendNumbers(appendDouble(appendNumbers(b.head, s.Capacity), s.Price), s.Gain, s.Every)
	b.head = append(b.head, byte(s.Algorithm), bit(s.Stepped))
	b.head = appendNumbers(b.head, s.Spent, s.Period, edges[0], edges[1], edges[2])
	b.shapeAt[*s] = position
	return position
}

// seal makes the batch's command.
func (b *batch) seal(ctx context.Context) *command {
	// A log is not read whole.
	b.head[flagsAt], b.head[flagsAt+1] = bit(b.plain), bit(!b.hasLog && len(b.keys) <= maxReadAtOnce)
	args := append(make([]any, 0, len(b.keys)+5), "evalsha", takeScript.Hash(), len(b.keys))
	for i := range b.keys {
		args = append(args, &b.keys[i])
	}
	b.command = command{Cmd: goredis.NewCmd(ctx, append(args, b.head, b.body)...), key: b.keys[0]}
	return &b.command
}

// A scriptCargo carries jobs in as few scripts as the servers allow.
type scriptCargo struct {
	store   *Store
	batches []*batch // those in use are the first len(byGroup)
	byGroup map[batchGroup]*batch
	replay  replay
}

// Plain calls go apart from the rest, which would slow them down.
type batchGroup struct {
	place string
	plain bool
}

func (c *scriptCargo) pack(ctx context.Context, jobs []*job, spread spread, into []*command) []*command {
	clear(c.byGroup)
	for _, j := range jobs {
		group := batchGroup{spread.placeOf(j.keys[0]), j.plain}
		b := c.byGroup[group]
		if b == nil {
			if len(c.byGroup) == len(c.batches) {
				c.batches = append(c.batches, new(batch))
			}
			b = c.batches[len(c.byGroup)]
			b.reset(c.store.scriptClock())
			c.byGroup[group] = b
		}
		b.add(j)
	}
	for _, b := range c.batches[:len(c.byGroup)] {
		into = append(into, b.seal(ctx))
	}
	return into
}

func (c *scriptCargo) deliver(l *lane) {
	for _, b := range c.batches[:len(c.byGroup)] {
		if len(b.jobs) == 0 || b.redirected {
			continue
		}
		undecided, err := c.replay.run(b, l)
		crossed := goredis.HasErrorPrefix(err, "CROSSSLOT")
		if crossed {
			c.store.learnOfCrossSlot()
		}
		for _, j := range undecided {
			// A script across slots is refused whole, so its calls can go again apart.
			switch {
			case err == nil, crossed && hasOneTag(j.keys) && !hasOneTag(b.keys):
				l.resubmit(j)
			case crossed:
				j.finish(errCrossSlot)
			default:
				j.finish(err)
			}
		}
		clear(b.jobs)
		b.jobs = b.jobs[:0]
	}
}

func appendNumbers(b []byte, numbers ...int64) []byte {
	for _, n := range numbers {
		b = appendDouble(b, float64(n))
	}
	return b
}

func appendDouble(b []byte, f float64) []byte {
	return binary.LittleEndian.AppendUint64(b, math.Float64bits(f))
}

func bit(set bool) byte {
	if set {
		return 1
	}
	return 0
}
