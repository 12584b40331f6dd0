package redis

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/internal/bucket"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

// A stored bucket starts with five doubles, at these offsets. This is a released format.
const (
	usedAt = iota * doubleSize
	timeAt
	auxAt
	priceAt
	expiresAt
	stateSize
)

const (
	// entrySize is that of the time and the tokens that may follow a token bucket's state.
	entrySize = 2 * doubleSize
	// foreignValue is what the script returns instead of a value that is not a bucket.
	foreignValue = "!"
	// summarySize is that of the time and the count that start the last item of the reply.
	summarySize = 2 * doubleSize
)

// A result that the script has worked out is a byte for its status, and three doubles.
const (
	resultWaitAt = 1 + iota*doubleSize
	resultUsedAt
	resultResetAt
	resultSize
)

// The status of such a result is 0 if the request fits, or one of these.
const (
	statusDenied  = 1
	statusForeign = 2
)

// A replay decides a batch again, from the values and the time that the script
// started with. It comes to the same buckets, and works out the levels and waits
// that the script then need not.
//
// That rests on the Lua and package bucket agreeing to the token, which the tests named
// TestLuaAndGoAgree... check. A replay writes nothing to Redis.
type replay struct {
	// These two have an element for each key of the batch.
	slots   []bucket.Slot
	foreign []bool // the key holds something that is not a bucket
	// scriptResults are those not yet read, for the requests whose buckets stay in Redis.
	scriptResults string

	// These two have an element for each request of the call in hand.
	requests []backend.Request
	slotOf   []*bucket.Slot
}

// staysInRedis reports whether an algorithm's buckets may be too large to send back. They
// cannot be replayed, so the script works out their results.
func staysInRedis(algorithm backend.Algorithm) bool {
	return algorithm == backend.SlidingLog || algorithm == backend.Concurrent
}

// run finishes the jobs that the script decided, and returns the rest.
func (p *replay) run(b *batch, s *Store) (undecided []*job, err error) {
	now, decidedRequests, err := p.read(b)
	if err != nil {
		return b.jobs, err
	}
	for i, j := range b.jobs {
		if decidedRequests < len(j.requests) {
			return b.jobs[i:], nil
		}
		decidedRequests -= len(j.requests)
		if err := p.decide(b, j, now); err != nil {
			return b.jobs[i:], err
		}
		if failed := slices.IndexFunc(j.results, hasFailed); failed >= 0 {
			s.reportBadKey(j.keys[failed], errForeign)
			j.finishPartly(errForeign)
			continue
		}
		s.denials.learn(j.requests, j.results, func(i int) string { return j.keys[i] }, j.now)
		j.finish(nil)
	}
	return nil, nil
}

func hasFailed(result backend.Result) bool {
	return result.Failed
}

// read takes in the batch's reply, and returns the script's time and how far it got.
func (p *replay) read(b *batch) (now int64, decidedRequests int, err error) {
	reply, err := b.Slice()
	if err != nil {
		return 0, 0, err
	}
	if len(reply) == 0 && b.acrossSlots {
		return 0, 0, errKeyElsewhere
	}
	if len(reply) != len(b.keys)+1 {
		return 0, 0, fmt.Errorf("the script returned %d values for %d keys", len(reply), len(b.keys))
	}
	values := reply[:len(b.keys)]
	last := reply[len(b.keys)]

	// The script decides at least one call. If it claimed none, the jobs would go round for ever.
	summary, ok := last.(string)
	if !ok || len(summary) < summarySize || numberAt(summary, doubleSize) < 1 {
		return 0, 0, storage.UnexpectedReply(last, "the time")
	}
	now = numberAt(summary, 0)
	decidedRequests = int(numberAt(summary, doubleSize))
	p.scriptResults = summary[summarySize:]

	p.slots = p.slots[:0]
	p.foreign = p.foreign[:0]
	for _, item := range values {
		value, ok := item.(string)
		if !ok && item != nil {
			return 0, 0, storage.UnexpectedReply(item, "a bucket")
		}
		p.slots = append(p.slots, bucket.Slot{Bucket: decodeBucket(value, now)})
		p.foreign = append(p.foreign, value == foreignValue)
	}
	return now, decidedRequests, nil
}

// decodeBucket returns a new bucket for a value that is missing, or has expired and is no
// ended window.
func decodeBucket(value string, now int64) (b bucket.Bucket) {
	if len(value) < stateSize {
		return b
	}
	// take_plain.lua may have marked the expiry with half a microsecond. Doubles are compared,
	// as in the script, so that an expiry that is not a number counts as past here too.
	isLive := math.Floor(doubleAt(value, expiresAt)) > float64(now)
	if !isLive && !isEndedWindow(value) {
		return b
	}
	b.State = bucket.State{
		Used:    numberAt(value, usedAt),
		At:      numberAt(value, timeAt),
		Aux:     numberAt(value, auxAt),
		Price:   doubleAt(value, priceAt),
		Expires: numberAt(value, expiresAt),
	}
	// A token bucket keeps the usage that it hides or owes in one entry.
	if entry := value[stateSize:]; len(entry) >= entrySize {
		b.Log = []bucket.Entry{{At: numberAt(entry, 0), Tokens: numberAt(entry, doubleSize)}}
	}
	return b
}

// isEndedWindow reports whether an expired value is one that the script lets a cycle start from.
func isEndedWindow(value string) bool {
	const highestPrice = 1e30
	used := doubleAt(value, usedAt)
	price := doubleAt(value, priceAt)
	isPlausible := used > 0 && used <= backend.MaxTokens && used == math.Floor(used) && price > 0 && price < highestPrice
	return isPlausible && len(value) == stateSize && doubleAt(value, timeAt) == math.Floor(doubleAt(value, expiresAt))
}

// decide fills in a job's results, and leaves the slots as the job left the buckets in Redis.
func (p *replay) decide(b *batch, j *job, now int64) error {
	p.requests = append(p.requests[:0], j.requests...)
	p.slotOf = p.slotOf[:0]
	var known map[int]backend.Result // by request; most calls have none
	for i := range p.requests {
		r := &p.requests[i]
		key := j.inBatch[i] - 1
		if !staysInRedis(r.Shape.Algorithm) && !p.foreign[key] {
			p.slotOf = append(p.slotOf, p.slotFor(b, j, i, &p.slots[key], now))
			continue
		}

		result, err := p.knownResult(r, now)
		if err != nil {
			return err
		}
		if known == nil {
			known = map[int]backend.Result{}
		}
		known[i] = result
		// It cannot be replayed, but whether it was denied bears on the rest of the call.
		forceVerdict(r, result.Denied)
		p.slotOf = append(p.slotOf, new(bucket.Slot))
	}

	bucket.Decide(p.requests, p.slotOf, now, j.results)
	for i, result := range known {
		j.results[i] = result
	}
	return nil
}

// slotFor returns the slot on which to replay a job's i'th request, given that of its key.
func (p *replay) slotFor(b *batch, j *job, i int, slot *bucket.Slot, now int64) *bucket.Slot {
	r := &j.requests[i]
	if key := b.tombstoneKey(j, i); key != "" {
		slot.Tombstone = &p.slots[b.keyIndex[key]-1].Bucket
	}
	if r.Parent == 0 {
		return slot
	}
	if r.Op == backend.Peek {
		// A peek leaves no trace, so later calls must not see what it inherits.
		slot = new(*slot)
	}
	parent := b.keyIndex[j.parentKey(i)] - 1
	slot.Inherit(&p.slots[parent], r, now)
	return slot
}

// emptyShape holds no tokens, so it denies a cost of 1 and admits a cost of 0.
var emptyShape = &backend.Shape{Algorithm: backend.FixedWindow, Price: 1, Period: 1}

// forceVerdict changes a request into one that charges nothing, and is denied or not as told.
func forceVerdict(r *backend.Request, denied bool) {
	r.Shape = emptyShape
	r.Op = backend.Peek
	r.Cost = int64(bit(denied))
}

// knownResult returns the result of a request that cannot be replayed. It is the script's
// next if the bucket stays in Redis, and a failure if the key does not hold a bucket.
func (p *replay) knownResult(r *backend.Request, now int64) (backend.Result, error) {
	if !staysInRedis(r.Shape.Algorithm) {
		return backend.Result{Failed: true}, nil
	}
	if len(p.scriptResults) < resultSize {
		return backend.Result{}, errors.New("the script returned too few results")
	}
	packed := p.scriptResults[:resultSize]
	p.scriptResults = p.scriptResults[resultSize:]

	status := packed[0]
	if status == statusForeign {
		return backend.Result{Failed: true}, nil
	}
	return backend.Result{
		Reading: backend.Reading{At: now, Used: numberAt(packed, resultUsedAt)},
		Denied:  status == statusDenied,
		Wait:    time.Duration(numberAt(packed, resultWaitAt)) * time.Microsecond,
		Reset:   time.Duration(numberAt(packed, resultResetAt)) * time.Microsecond,
	}, nil
}

func doubleAt(packed string, offset int) float64 {
	bits := binary.LittleEndian.Uint64([]byte(packed[offset : offset+doubleSize]))
	return math.Float64frombits(bits)
}

func numberAt(packed string, offset int) int64 {
	return int64(doubleAt(packed, offset))
}
