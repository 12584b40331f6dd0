package bounded

import "encoding/binary"

// A Reader hands out the fields of an encoded value, and never reads past its end, whatever
// lengths the value claims.
//
// Its failure is sticky: once a field is missing or refused, every later field is zero. So
// a decoder reads all its fields and asks OK once, at the end. What it gives up is knowing
// which field was at fault. A loop over a count that came from the data must still ask OK
// on each pass, or a damaged count would keep it going.
//
// Fields share their memory with the data, so reading allocates nothing.
type Reader[Data string | []byte] struct {
	rest   Data
	failed bool
}

// NewReader returns a reader at the start of data.
func NewReader[Data string | []byte](data Data) Reader[Data] {
	return Reader[Data]{rest: data}
}

// OK reports whether every field so far was there, and none was refused.
func (r *Reader[Data]) OK() bool { return !r.failed }

// More reports whether there is a further field to read.
func (r *Reader[Data]) More() bool { return !r.failed && len(r.rest) > 0 }

// Rest returns what has not been read yet, and leaves it unread.
func (r *Reader[Data]) Rest() Data { return r.rest }

// Fail refuses the data, for a decoder that has read a field that it cannot accept.
func (r *Reader[Data]) Fail() { r.failed = true }

// Take returns the next size bytes.
func (r *Reader[Data]) Take(size uint64) (field Data) {
	if r.failed || size > uint64(len(r.rest)) {
		r.failed = true
		return field
	}
	field = r.rest[:size]
	r.rest = r.rest[size:]
	return field
}

// Uvarint returns a number that binary.AppendUvarint wrote. It does what binary.Uvarint
// does, which cannot be given a string.
func (r *Reader[Data]) Uvarint() uint64 {
	const (
		bitsPerByte = 7
		continues   = 1 << bitsPerByte // set in every byte of a number but its last
	)
	if r.failed {
		return 0
	}
	var number uint64
	for i := range min(len(r.rest), binary.MaxVarintLen64) {
		next := r.rest[i]
		if i == binary.MaxVarintLen64-1 && next > 1 {
			break // nine bytes hold 63 bits, so the tenth may hold only one
		}
		number |= uint64(next&^continues) << (bitsPerByte * i)
		if next < continues {
			r.rest = r.rest[i+1:]
			return number
		}
	}
	r.failed = true
	return 0
}

// Text returns a field that AppendText wrote.
func (r *Reader[Data]) Text() Data { return r.Take(r.Uvarint()) }

// AppendText appends the length of a text as a varint, and then its bytes.
func AppendText(b []byte, text string) []byte {
	b = binary.AppendUvarint(b, uint64(len(text)))
	return append(b, text...)
}
