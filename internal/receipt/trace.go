package receipt

import "encoding/binary"

// A Trace names the span of a call that was sampled, so that its settlement can join that
// trace. It is zero for any other call.
type Trace struct {
	ID   [16]byte
	Span [8]byte
}

// traceSize is the most that a trace's record takes: its two counts, its kind and three numbers.
const traceSize = 3 + 3*binary.MaxVarintLen64

// append adds nothing if the call was not sampled, or the record might not fit. So tracing
// never takes the room of anything that is billed.
func (t *Trace) append(b []byte, room int) []byte {
	if *t == (Trace{}) || room < traceSize {
		return b
	}
	order := binary.BigEndian
	return appendRecord(b, []uint64{traceKind, order.Uint64(t.ID[:8]), order.Uint64(t.ID[8:]), order.Uint64(t.Span[:])})
}

// trace reads the rest of a record whose kind has been read.
func (in *recordReader) trace() (t Trace) {
	binary.BigEndian.PutUint64(t.ID[:8], in.anyNumber())
	binary.BigEndian.PutUint64(t.ID[8:], in.anyNumber())
	binary.BigEndian.PutUint64(t.Span[:], in.anyNumber())
	return t
}
