// Package load drives a rate-limit service on loopback. It speaks HTTP/2 frames
// directly, as Envoy does, so that the client costs a fraction of the server.
package load

import (
	"encoding/binary"
	"errors"
	"slices"
	"strconv"
	"sync"
	"time"

	"google.golang.org/protobuf/encoding/protowire"
)

// A Plan is the traffic to send. It ends after Calls or Duration, whichever is set.
type Plan struct {
	Addr        string
	Messages    func(b []byte) []byte // appends the next RateLimitRequest
	Connections int
	// InFlight calls are kept open on each connection. With a Rate, calls are
	// instead sent on a schedule, however many are open.
	InFlight int
	Rate     int
	Calls    int
	Duration time.Duration
}

// A Result is what came of a Plan.
type Result struct {
	OK, Over, Failed int
	Elapsed          time.Duration
	Latencies        []time.Duration // sorted
}

// Quantile returns the latency that a share q of the calls were within.
func (r *Result) Quantile(q float64) time.Duration {
	if len(r.Latencies) == 0 {
		return 0
	}
	return r.Latencies[int(q*float64(len(r.Latencies)-1))]
}

// Run carries out a plan.
func Run(plan Plan) (total Result, err error) {
	var mu sync.Mutex
	var running sync.WaitGroup
	start := time.Now()
	for range plan.Connections {
		running.Go(func() {
			result, fault := drive(plan, start)
			mu.Lock()
			defer mu.Unlock()
			total.OK, total.Over, total.Failed = total.OK+result.OK, total.Over+result.Over, total.Failed+result.Failed
			total.Latencies, err = append(total.Latencies, result.Latencies...), errors.Join(err, fault)
		})
	}
	running.Wait()
	total.Elapsed = time.Since(start)
	slices.Sort(total.Latencies)
	return total, err
}

// Messages returns calls with one descriptor for each key. All have the same
// value, which next chooses.
func Messages(domain string, keys []string, next func() int) func([]byte) []byte {
	return func(b []byte) []byte {
		var digits [20]byte
		value := strconv.AppendInt(digits[:0], int64(next()), 10)
		b = appendField(b, 1, domain)
		for _, key := range keys {
			entry := protowire.SizeBytes(len(key)) + protowire.SizeBytes(len(value)) + 2
			b = appendHeader(appendHeader(b, 2, protowire.SizeBytes(entry)+1), 1, entry)
			b = append(appendHeader(appendField(b, 1, key), 2, len(value)), value...)
		}
		return b
	}
}

func appendHeader(b []byte, field protowire.Number, size int) []byte {
	return protowire.AppendVarint(protowire.AppendTag(b, field, protowire.BytesType), uint64(size))
}

func appendField(b []byte, field protowire.Number, text string) []byte {
	return append(appendHeader(b, field, len(text)), text...)
}

// frame puts gRPC's prefix before the next message.
func frame(b []byte, next func([]byte) []byte) []byte {
	b = next(append(b[:0], 0, 0, 0, 0, 0))
	binary.BigEndian.PutUint32(b[1:], uint32(len(b)-5))
	return b
}
