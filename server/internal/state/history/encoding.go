package history

import "encoding/binary"

func appendText(b []byte, text string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(text))), text...)
}

// The low bits of a quantity's first number. The rest are its magnitude's whole part.
const (
	negative = 1 << iota
	fractional
	flagBits = iota
)

func appendQuantity(b []byte, q Quantity) []byte {
	var flags uint64
	if q.whole < 0 {
		q, flags = q.Negated(), negative
	}
	if q.millionths == 0 {
		return binary.AppendUvarint(b, uint64(q.whole)<<flagBits|flags)
	}
	return binary.AppendUvarint(binary.AppendUvarint(b, uint64(q.whole)<<flagBits|flags|fractional), uint64(q.millionths))
}

// A reader hands out the parts of a stored value. They mean nothing once it has failed.
type reader struct {
	rest   string
	failed bool
}

func (in *reader) more() bool { return in.rest != "" && !in.failed }

func (in *reader) err() error {
	if in.failed {
		return errDamaged
	}
	return nil
}

func (in *reader) version() error {
	switch version := in.number(); {
	case version == formatVersion:
		return nil
	case version > formatVersion && version < ' ': // text is someone else's
		return errVersion
	}
	return errDamaged
}

// number is binary.Uvarint for a string.
func (in *reader) number() (n uint64) {
	for i := range min(len(in.rest), binary.MaxVarintLen64) {
		c := in.rest[i]
		if n |= uint64(c&0x7f) << (7 * i); c < 0x80 {
			in.rest = in.rest[i+1:]
			return n
		}
	}
	in.failed = true
	return 0
}

func (in *reader) below(bound int) int {
	n := in.number()
	if n >= uint64(bound) {
		in.failed = true
		return 0
	}
	return int(n)
}

func (in *reader) text() (text string) {
	size := in.number()
	if in.failed = in.failed || size > uint64(len(in.rest)); !in.failed {
		text, in.rest = in.rest[:size], in.rest[size:]
	}
	return text
}

func (in *reader) quantity() Quantity {
	first := in.number()
	q := Whole(int64(min(first>>flagBits, maxWhole)))
	if first&fractional != 0 {
		q.millionths = int64(in.below(int(million)))
	}
	if first&negative != 0 {
		return q.Negated()
	}
	return q
}
