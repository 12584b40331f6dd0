package redis

import (
	"context"
	"encoding/binary"
	"math"
	"slices"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/internal/bucket"
)

// takeScript decides a batch. A plain batch returns from take_plain.lua, so Redis does not
// even define the functions of the files after it.
var takeScript = loadScript(
	"arithmetic", "arguments", "take_plain",
	"bucket", "journal", "tombstone",
	"token_bucket", "fixed_window", "sliding_window", "log_pages", "sliding_log", "places", "acceleration",
	"take",
)

const (
	// maxPlainCall bounds the requests of a plain call, which is searched for a key that comes twice.
	maxPlainCall = 16

	// doubleSize is the size of each number in the script's arguments, its reply and a stored bucket.
	doubleSize = 8
	// The head's two flags follow its two numbers.
	plainFlagAt   = 2 * doubleSize
	readAllFlagAt = plainFlagAt + 1
)

// A batch is the calls that go to Redis in one run of the take script. Its two
// arguments are packed little-endian, numbers as doubles, which costs Redis far less
// than as many separate values:
//
//	head   now (0 for Redis's clock), grace, whether the batch is plain, whether
//	       to read all keys at once, and then each distinct shape
//	body   each request, with the number that follow it in its call
//	reply  each key's value before the batch; then now, the number of requests
//	       decided, and the result of each that only the script can read
//
// lua/arguments.lua lists the fields one by one. A batch is used again and again, so that
// its buffers are allocated only once.
type batch struct {
	command
	jobs []*job
	keys []string // each key once, however many requests name it
	head []byte
	body []byte

	keyIndex      map[string]uint16        // in keys, counted from 1 as Lua does
	shapes        []placedShape            // the first few
	furtherShapes map[backend.Shape]uint32 // the offsets of the rest
	spread        spread                   // of keys over servers, when the batch was begun
	plain         bool                     // every job is plain
	acrossSlots   bool                     // its keys are in several slots of one node
	hasLog        bool                     // some request is for a sliding log
}

// A placedShape is a shape and its offset in a batch's head, counted from 1.
type placedShape struct {
	backend.Shape
	offset uint32
}

const fewShapes = 8

func newBatch() *batch {
	return &batch{
		keyIndex:      map[string]uint16{},
		furtherShapes: map[backend.Shape]uint32{},
	}
}

// reset empties the batch. A key is to outlive its bucket by grace, since Redis's
// expiry is coarser than the buckets' microseconds.
func (b *batch) reset(now int64, grace time.Duration) {
	clear(b.jobs)
	clear(b.keyIndex)
	clear(b.furtherShapes)
	b.shapes = b.shapes[:0]
	b.jobs = b.jobs[:0]
	b.keys = b.keys[:0]
	b.body = b.body[:0]
	b.plain = true
	b.hasLog = false

	b.head = appendNumbers(b.head[:0], now, grace.Microseconds())
	b.head = append(b.head, 0, 0) // The flags are known only when the batch is sealed.
}

func (b *batch) add(j *job) {
	b.jobs = append(b.jobs, j)
	b.plain = b.plain && j.plain
	for i := range j.requests {
		b.addRequest(j, i)
	}
}

// addRequest appends the 40 bytes of a job's i'th request to the body.
func (b *batch) addRequest(j *job, i int) {
	r := &j.requests[i]
	if r.Shape.Algorithm == backend.SlidingLog {
		b.hasLog = true
	}
	key := b.addKey(j.keys[i])
	j.inBatch[i] = key
	shape := b.addShape(r.Shape, j.now)
	following := uint16(len(j.requests) - 1 - i)
	var parent uint16
	if r.Parent != 0 {
		parent = b.addKey(j.parentKey(i))
	}
	var tombstone uint16
	if key := b.tombstoneKey(j, i); key != "" {
		tombstone = b.addKey(key)
	}
	flags := bit(r.Always) | bit(r.Advisory)<<1

	body := binary.LittleEndian.AppendUint16(b.body, key)
	body = binary.LittleEndian.AppendUint32(body, shape)
	body = binary.LittleEndian.AppendUint16(body, following)
	body = appendNumbers(body, bucket.WholeCost(r))
	body = append(body, byte(r.Op), flags)
	body = binary.LittleEndian.AppendUint16(body, parent)
	body = binary.LittleEndian.AppendUint16(body, tombstone)
	body = binary.LittleEndian.AppendUint16(body, r.Quota)

	// No request needs more than two further numbers, so all kinds share two fields.
	switch {
	case r.Shape.Algorithm == backend.Concurrent:
		b.body = appendNumbers(body, int64(r.Place), 0)
	case r.Op == backend.Refund:
		b.body = appendNumbers(body, r.Undoes.At, r.Undoes.Used)
	case bucket.CarriesDebt(r.Shape.Algorithm):
		b.body = appendNumbers(body, r.MaxDelay.Microseconds(), r.Overdraft)
	default:
		b.body = appendNumbers(body, r.MaxDelay.Microseconds(), r.Undoes.At)
	}
}

// tombstoneKey returns the key of the tombstone that a job's i'th request needs, if any.
func (b *batch) tombstoneKey(j *job, i int) string {
	if !bucket.NeedsTombstone(&j.requests[i]) {
		return ""
	}
	return tombstoneKey(j.keys[i], b.spread)
}

// addKey returns the index of a key, which it adds if the batch lacks it.
func (b *batch) addKey(key string) uint16 {
	index, ok := b.keyIndex[key]
	if !ok {
		b.keys = append(b.keys, key)
		index = uint16(len(b.keys))
		b.keyIndex[key] = index
	}
	return index
}

// addShape returns the offset of a shape, which it adds if the head lacks it.
func (b *batch) addShape(s *backend.Shape, now int64) uint32 {
	// Most batches have a few shapes, and comparing those is quicker than hashing one.
	for i := range b.shapes {
		if b.shapes[i].Shape == *s {
			return b.shapes[i].offset
		}
	}
	offset, ok := b.furtherShapes[*s]
	if ok {
		return offset
	}
	offset = uint32(len(b.head) + 1)
	if len(b.shapes) < fewShapes {
		b.shapes = append(b.shapes, placedShape{Shape: *s, offset: offset})
	} else {
		b.furtherShapes[*s] = offset
	}

	edges := calendarEdges(s, now)
	b.head = appendNumbers(b.head, s.Capacity)
	b.head = appendDouble(b.head, s.Price)
	b.head = appendNumbers(b.head, s.Gain, s.Every)
	b.head = append(b.head, byte(s.Algorithm), bit(s.Stepped), bit(bucket.IsCycle(s)))
	b.head = appendNumbers(b.head, s.Spent, s.Period, edges[0], edges[1], edges[2])
	return offset
}

// calendarEdges returns the ends of three windows in a row, or zeros if the shape has no
// calendar. Lua knows no time zones, and Redis's clock may differ from this replica's, so
// the script is sent the ends around now and chooses among them. A cycle also needs its start,
// so its first edge is in the past. It is long enough for the other two to cover any skew.
func calendarEdges(s *backend.Shape, now int64) (edges [3]int64) {
	const maxSkew = int64(12 * time.Hour / time.Microsecond)
	if s.Calendar.Zone == nil {
		return edges
	}
	start, end := s.Calendar.Window(time.UnixMicro(now - maxSkew))
	edges[0] = end.UnixMicro()
	if bucket.IsCycle(s) {
		edges[0] = start.UnixMicro()
	}
	edges[1] = s.WindowEnd(edges[0])
	edges[2] = s.WindowEnd(edges[1])
	return edges
}

// seal makes the batch's command. Nothing may be added afterwards.
func (b *batch) seal(ctx context.Context) *command {
	// A sliding log may be long, so it is read by the page, and never whole with the other keys.
	readAll := !b.hasLog
	b.head[plainFlagAt] = bit(b.plain)
	b.head[readAllFlagAt] = bit(readAll)

	const otherArguments = 5 // three before the keys, and two after
	args := make([]any, 0, len(b.keys)+otherArguments)
	script := &takeScript
	declaredKeys := len(b.keys)
	if b.acrossSlots {
		script = &takeAcrossSlotsScript
		declaredKeys = 0
	}
	args = append(args, "evalsha", script.Hash(), declaredKeys)
	for i := range b.keys {
		// A pointer goes into an interface with no allocation, which a string does not.
		args = append(args, &b.keys[i])
	}
	args = append(args, b.head, b.body)
	b.command = command{Cmd: goredis.NewCmd(ctx, args...), key: b.keys[0], script: script}
	return &b.command
}

// isPlain reports whether take_plain.lua can decide a call: a few requests, each on a token
// bucket or a fixed window of its own.
func isPlain(requests []backend.Request, keys []string) bool {
	if len(requests) > maxPlainCall {
		return false
	}
	for i := range requests {
		if !isPlainRequest(&requests[i]) || slices.Contains(keys[:i], keys[i]) {
			return false
		}
	}
	return true
}

func isPlainRequest(r *backend.Request) bool {
	isSmoothRate := r.Shape.Algorithm == backend.TokenBucket && !r.Shape.Stepped && r.Shape.Spent <= 0
	isPlainBucket := isSmoothRate || r.Shape.Algorithm == backend.FixedWindow
	return isPlainBucket && r.Op != backend.Reset && r.Quota == 0 && r.Parent == 0
}

// appendNumbers appends integers as doubles, which are all that Lua has.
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
