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

const (
	stateSize     = 40
	logResultSize = 25 // a status, and then the wait, the tokens used and the reset
	// foreignValue is the script's word for a value that is not a bucket.
	foreignValue = "!"
)

var errForeign = errors.New("its key in Redis holds something that is not a bucket")

// A replay decides a batch again, from the values and the time that the script
// started with. It comes to the same buckets, and works out the levels and waits
// that the script then need not.
type replay struct {
	slots   []bucket.Slot // by key
	foreign []bool
	logs    string // the results for sliding logs and places, which only the script can read

	// For one call.
	requests []backend.Request
	slotOf   []*bucket.Slot
}

// run finishes the jobs that the script decided, and returns the rest.
func (p *replay) run(b *batch, l *lane) (undecided []*job, _ error) {
	now, decided, err := p.read(b)
	if err != nil {
		return b.jobs, err
	}
	for i, j := range b.jobs {
		if decided -= len(j.requests); decided < 0 {
			return b.jobs[i:], nil
		}
		if err := p.decide(b, j, now); err != nil {
			return b.jobs[i:], err
		}
		if failed := slices.IndexFunc(j.results, func(r backend.Result) bool { return r.Failed }); failed >= 0 {
			l.store.reportBadKey(j.keys[failed], errForeign)
			j.finishPartly(errForeign)
			continue
		}
		l.store.denials.learn(j.requests, j.results, func(i int) string { return j.keys[i] }, j.now)
		j.finish(nil)
	}
	return nil, nil
}

func (p *replay) read(b *batch) (now int64, decided int, _ error) {
	reply, err := b.Slice()
	if err != nil {
		return 0, 0, err
	}
	if len(reply) != len(b.keys)+1 {
		return 0, 0, fmt.Errorf("the script returned %d values for %d keys", len(reply), len(b.keys))
	}
	last, ok := reply[len(b.keys)].(string)
	if !ok || len(last) < 16 || number(last[8:]) < 1 {
		return 0, 0, storage.UnexpectedReply(reply[len(b.keys)], "the time")
	}
	now, p.logs = number(last), last[16:]

	p.slots, p.foreign = p.slots[:0], p.foreign[:0]
	for _, item := range reply[:len(b.keys)] {
		value, ok := item.(string)
		if !ok && item != nil {
			return 0, 0, storage.UnexpectedReply(item, "a bucket")
		}
		p.slots, p.foreign = append(p.slots, bucket.Slot{Bucket: decodeBucket(value, now)}), append(p.foreign, value == foreignValue)
	}
	return now, int(number(last[8:])), nil
}

func decodeBucket(value string, now int64) (b bucket.Bucket) {
	if len(value) < stateSize || !(math.Floor(double(value[32:])) > float64(now)) {
		return b
	}
	b.State = bucket.State{Used: number(value), At: number(value[8:]), Aux: number(value[16:]), Price: double(value[24:]), Expires: number(value[32:])}
	if rest := value[stateSize:]; len(rest) >= 16 {
		b.Log = []bucket.Entry{{At: number(rest), Tokens: number(rest[8:])}}
	}
	return b
}

// knownShape stands in for a request whose fate is known: a cost of 1 is denied.
var knownShape = &backend.Shape{Algorithm: backend.FixedWindow, Price: 1, Period: 1}

func (p *replay) decide(b *batch, j *job, now int64) error {
	p.requests, p.slotOf = append(p.requests[:0], j.requests...), p.slotOf[:0]
	var known map[int]backend.Result
	for i := range p.requests {
		r, key := &p.requests[i], b.keyIndex[j.keys[i]]-1
		slot := &p.slots[key]
		if isLog := r.Shape.Algorithm == backend.SlidingLog || r.Shape.Algorithm == backend.Concurrent; isLog || p.foreign[key] {
			result := backend.Result{Failed: true}
			if isLog && !p.nextLogResult(&result, now) {
				return errors.New("the script returned too few results")
			}
			if known == nil {
				known = map[int]backend.Result{}
			}
			known[i], slot = result, new(bucket.Slot)
			r.Shape, r.Op, r.Cost = knownShape, backend.Peek, int64(bit(result.Denied))
		} else if r.Parent > 0 {
			if r.Op == backend.Peek {
				slot = new(*slot)
			}
			slot.Inherit(&p.slots[b.keyIndex[j.parentKey(i)]-1], r, now)
		}
		p.slotOf = append(p.slotOf, slot)
	}
	bucket.Decide(p.requests, p.slotOf, now, j.results)
	for i, result := range known {
		j.results[i] = result
	}
	return nil
}

func (p *replay) nextLogResult(result *backend.Result, now int64) bool {
	const denied, foreign = 1, 2
	if len(p.logs) < logResultSize {
		return false
	}
	if text := p.logs; text[0] != foreign {
		*result = backend.Result{
			Denied: text[0] == denied, Reading: backend.Reading{At: now, Used: number(text[9:])},
			Wait: time.Duration(number(text[1:])) * time.Microsecond, Reset: time.Duration(number(text[17:])) * time.Microsecond,
		}
	}
	p.logs = p.logs[logResultSize:]
	return true
}

func double(s string) float64 {
	return math.Float64frombits(binary.LittleEndian.Uint64([]byte(s[:8])))
}

func number(s string) int64 { return int64(double(s)) }
