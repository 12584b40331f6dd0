package carry

import (
	"encoding/binary"
	"math"
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

// In Redis a bucket is five doubles, and two more for each entry of its log. That is a released format.
const (
	doubleSize = 8
	stateSize  = 5 * doubleSize
	entrySize  = 2 * doubleSize
)

// parseValue returns a zero bucket for "". It reports false for a value that is not a bucket.
func parseValue(value string, name keyName) (b storage.Bucket, ok bool) {
	if value == "" {
		return b, true
	}
	if len(value) < stateSize || (len(value)-stateSize)%entrySize != 0 {
		return b, false
	}
	next := func() float64 {
		bits := binary.LittleEndian.Uint64([]byte(value[:doubleSize]))
		value = value[doubleSize:]
		return math.Float64frombits(bits)
	}
	b.Used = int64(next())
	b.At = int64(next())
	b.Aux = int64(next())
	b.Price = next()
	b.Expires = int64(next())
	b.IsCycle = name.isCycle
	for value != "" {
		at := int64(next())
		tokens := int64(next())
		b.Log = append(b.Log, storage.LogEntry{At: at, Tokens: tokens})
	}
	if name.isLog {
		// Redis keeps the entries that have gone, with no tokens, and counts them in these two.
		b.At = 0
		b.Aux = 0
		b.Log = slices.DeleteFunc(b.Log, func(entry storage.LogEntry) bool { return entry.Tokens == 0 })
	}
	return b, isPlausible(b) && len(b.Log) <= backend.MaxLogEntries
}

func encodeValue(b storage.Bucket) string {
	numbers := []float64{float64(b.Used), float64(b.At), float64(b.Aux), b.Price, float64(b.Expires)}
	for _, entry := range b.Log {
		numbers = append(numbers, float64(entry.At), float64(entry.Tokens))
	}
	value := make([]byte, 0, len(numbers)*doubleSize)
	for _, number := range numbers {
		value = binary.LittleEndian.AppendUint64(value, math.Float64bits(number))
	}
	return string(value)
}
