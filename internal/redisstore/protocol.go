package redisstore

import (
	"context"
	"embed"
	"encoding/binary"
	"fmt"
	"math"
	"strings"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/backend"
)

//go:embed lua
var luaFiles embed.FS

var takeScript = loadScript("arithmetic", "token_bucket", "fixed_window", "sliding_window", "sliding_log", "counter", "take")

type script struct {
	*goredis.Script
	source string
}

// loadScript joins embedded files into one script.
func loadScript(names ...string) script {
	var source strings.Builder
	for _, name := range names {
		text, err := luaFiles.ReadFile("lua/" + name + ".lua")
		if err != nil {
			panic(err) // the names are constants
		}
		source.Write(text)
	}
	return script{goredis.NewScript(source.String()), source.String()}
}

// sentOnce is a command that go-redis may redirect but never repeat.
type sentOnce struct{ *goredis.Cmd }

func (sentOnce) NoRetry() bool { return true }

const resultSize = 25

// A batch is the calls that go to Redis in one run of take.lua. Its two
// arguments and its reply are packed little-endian, numbers as doubles, which
// costs Redis far less than as many separate values:
//
//	head   now (0 for Redis's clock), grace, then each distinct shape
//	body   for each call, a count and that many requests
//	reply  now, then for each request: denied, wait, used, reset
type batch struct {
	jobs       []*job
	keys       []string
	head, body []byte
	keyIndex   map[string]uint16
	shapeIndex map[backend.Shape]uint16
	cmd        *goredis.Cmd
}

func newBatch() *batch {
	return &batch{keyIndex: map[string]uint16{}, shapeIndex: map[backend.Shape]uint16{}}
}

// reset empties the batch. A key outlives its bucket by grace, since Redis
// expires keys by the millisecond.
func (b *batch) reset(now int64, grace time.Duration) {
	clear(b.jobs)
	clear(b.keyIndex)
	clear(b.shapeIndex)
	b.jobs, b.keys, b.body = b.jobs[:0], b.keys[:0], b.body[:0]
	b.head = appendNumbers(b.head[:0], now, grace.Microseconds())
}

func (b *batch) add(j *job) {
	b.jobs = append(b.jobs, j)
	b.body = binary.LittleEndian.AppendUint16(b.body, uint16(len(j.requests)))
	for i := range j.requests {
		r := &j.requests[i]
		b.body = binary.LittleEndian.AppendUint16(b.body, b.indexKey(j.keys[i]))
		var parent uint16
		if r.Parent > 0 {
			parent = b.indexKey(j.keys[i][:len(keyPrefix)+r.Parent])
		}
		b.body = binary.LittleEndian.AppendUint16(b.body, parent)
		b.body = binary.LittleEndian.AppendUint16(b.body, b.indexShape(r.Shape, j.now))
		b.body = append(b.body, byte(r.Op), bit(r.Always)|bit(r.Advisory)<<1)
		b.body = binary.LittleEndian.AppendUint16(b.body, r.Quota)
		if r.Op == backend.Refund {
			b.body = appendNumbers(b.body, r.Cost, r.Undoes.At, r.Undoes.Used)
		} else {
			b.body = appendNumbers(b.body, r.Cost, r.MaxDelay.Microseconds(), r.Undoes.At)
		}
	}
}

func (b *batch) indexKey(key string) uint16 {
	index, ok := b.keyIndex[key]
	if !ok {
		b.keys = append(b.keys, key)
		index = uint16(len(b.keys))
		b.keyIndex[key] = index
	}
	return index
}

func (b *batch) indexShape(s *backend.Shape, now int64) uint16 {
	index, ok := b.shapeIndex[*s]
	if ok {
		return index
	}
	var edges [3]int64
	if s.Calendar.Zone != nil {
		const maxSkew = int64(12 * time.Hour / time.Microsecond)
		edges[0] = s.WindowEnd(now - maxSkew)
		edges[1] = s.WindowEnd(edges[0])
		edges[2] = s.WindowEnd(edges[1])
	}
	b.head = append(b.head, byte(s.Algorithm), bit(s.Stepped))
	b.head = appendNumbers(b.head, s.Capacity, s.Spent, s.Period)
	b.head = appendDouble(b.head, s.Price)
	b.head = appendNumbers(b.head, s.Gain, s.Every, edges[0], edges[1], edges[2])
	index = uint16(len(b.shapeIndex) + 1)
	b.shapeIndex[*s] = index
	return index
}

// command names the script by its hash, or carries it if Redis lacks it.
func (b *batch) command(ctx context.Context, withSource bool) goredis.Cmder {
	args := append(make([]any, 0, len(b.keys)+5), "evalsha", takeScript.Hash(), len(b.keys))
	if withSource {
		args[0], args[1] = "eval", takeScript.source
	}
	for _, key := range b.keys {
		args = append(args, key)
	}
	b.cmd = goredis.NewCmd(ctx, append(args, b.head, b.body)...)
	return sentOnce{b.cmd}
}

// deliver hands each job its share of the command's outcome.
func (b *batch) deliver(denials *denials) error {
	reply, err := b.cmd.Text()
	want := 8
	for _, j := range b.jobs {
		want += len(j.requests) * resultSize
	}
	if err == nil && len(reply) != want {
		err = fmt.Errorf("the script returned %d bytes, not %d", len(reply), want)
	}
	if err != nil {
		for _, j := range b.jobs {
			j.finish(err)
		}
		return err
	}

	now, rest := number(reply), reply[8:]
	for _, j := range b.jobs {
		for i := range j.results {
			j.results[i] = backend.Result{
				Denied:  rest[0] == 1,
				Wait:    time.Duration(number(rest[1:])) * time.Microsecond,
				Reading: backend.Reading{At: now, Used: number(rest[9:])},
				Reset:   time.Duration(number(rest[17:])) * time.Microsecond,
			}
			rest = rest[resultSize:]
		}
		j.timeCounters()
		denials.learn(j)
		j.finish(nil)
	}
	return nil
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

func double(s string) float64 {
	return math.Float64frombits(binary.LittleEndian.Uint64([]byte(s[:8])))
}

func number(s string) int64 { return int64(double(s)) }

func bit(set bool) byte {
	if set {
		return 1
	}
	return 0
}
