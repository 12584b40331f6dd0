// Package load drives a rate-limit service on loopback, and refuses any other address.
//
// It speaks HTTP/2 frames directly, as Envoy does, so that the client costs a fraction of the
// server. For that it gives up being a whole client: it reads only an answer's overall code,
// does not reconnect, and pays no heed to the server's flow control.
package load

import (
	"encoding/binary"
	"errors"
	"slices"
	"strconv"
	"sync"
	"time"

	"bytes"

	"google.golang.org/protobuf/encoding/protowire"
)

// A Plan is the traffic to send. It ends after Calls or Duration, whichever is set.
type Plan struct {
	Addr string
	// Messages appends the next RateLimitRequest. Connections call it side by side.
	Messages func(b []byte) []byte
	// FollowUp, if set, appends the call that follows an answer, such as its settlement. The two
	// count as one call, which takes as long as both, and fails if either does.
	FollowUp    func(b, answer []byte) []byte
	Connections int
	// InFlight is how many calls are kept open on each connection.
	InFlight int
	// Rate is the alternative to InFlight: so many calls a second, over all connections, are
	// sent on a schedule, whether or not the earlier ones are answered.
	Rate     int
	Calls    int // over all connections
	Duration time.Duration
}

// A Result is what came of a Plan.
type Result struct {
	OK        int
	Over      int // answered OVER_LIMIT
	Failed    int // ended in an error, were never answered, or could not be sent
	Elapsed   time.Duration
	Latencies []time.Duration // of the calls that ended, sorted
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
			result, driveErr := drive(plan, start)
			mu.Lock()
			defer mu.Unlock()
			total.OK += result.OK
			total.Over += result.Over
			total.Failed += result.Failed
			total.Latencies = append(total.Latencies, result.Latencies...)
			err = errors.Join(err, driveErr)
		})
	}
	running.Wait()
	total.Elapsed = time.Since(start)
	slices.Sort(total.Latencies)
	return total, err
}

// The numbers of the fields of a RateLimitRequest, of its descriptors, and of their entries.
const (
	domainField      = 1
	descriptorsField = 2
	entriesField     = 1
	hitsField        = 3
	wrappedField     = 1
	keyField         = 1
	valueField       = 2
)

// Messages returns calls with one descriptor for each key. All have the same
// value, which next chooses.
func Messages(domain string, keys []string, next func() int) func([]byte) []byte {
	return func(b []byte) []byte {
		var digits [20]byte
		value := strconv.AppendInt(digits[:0], int64(next()), 10)
		b = appendField(b, domainField, domain)
		for _, key := range keys {
			b = appendHeader(b, descriptorsField, tagSize+protowire.SizeBytes(entrySize(key, value)))
			b = appendEntry(b, key, value)
		}
		return b
	}
}

// Settlements returns a FollowUp that brings back an answer's receipt, with the amount of one meter.
func Settlements(domain, meter string, amount uint64) func(b, answer []byte) []byte {
	metadataKey := []byte("receipt_" + domain)
	return func(b, answer []byte) []byte {
		var room [1024]byte
		descriptor := appendEntry(room[:0], "tollgate.receipt", receiptAfter(metadataKey, answer))
		descriptor = appendEntry(descriptor, "meter", []byte(meter))
		descriptor = appendHeader(descriptor, hitsField, tagSize+protowire.SizeVarint(amount))
		descriptor = protowire.AppendTag(descriptor, wrappedField, protowire.VarintType)
		descriptor = protowire.AppendVarint(descriptor, amount)

		b = appendField(b, domainField, domain)
		b = appendHeader(b, descriptorsField, len(descriptor))
		return append(b, descriptor...)
	}
}

// receiptAfter returns the text that a key has in an answer's metadata, or nothing.
func receiptAfter(key, answer []byte) []byte {
	_, rest, found := bytes.Cut(answer, key)
	if !found {
		return nil
	}
	value, _ := protowire.ConsumeBytes(rest[tagSize:])
	text, _ := protowire.ConsumeBytes(value[tagSize:])
	return text
}

func appendEntry(b []byte, key string, value []byte) []byte {
	b = appendHeader(b, entriesField, entrySize(key, value))
	b = appendField(b, keyField, key)
	b = appendHeader(b, valueField, len(value))
	return append(b, value...)
}

func entrySize(key string, value []byte) int {
	return tagSize + protowire.SizeBytes(len(key)) + tagSize + protowire.SizeBytes(len(value))
}

// tagSize is that of every field here, since their numbers are small.
const tagSize = 1

func appendHeader(b []byte, field protowire.Number, size int) []byte {
	return protowire.AppendVarint(protowire.AppendTag(b, field, protowire.BytesType), uint64(size))
}

func appendField(b []byte, field protowire.Number, text string) []byte {
	return append(appendHeader(b, field, len(text)), text...)
}

// prefixSize is that of what gRPC puts before a message: a byte for compression, and four for the length.
const prefixSize = 5

// prefixed overwrites b with the next message, after gRPC's prefix.
func prefixed(b []byte, next func([]byte) []byte) []byte {
	b = append(b[:0], make([]byte, prefixSize)...)
	b = next(b)
	binary.BigEndian.PutUint32(b[1:], uint32(len(b)-prefixSize))
	return b
}
