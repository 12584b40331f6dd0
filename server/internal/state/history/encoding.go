package history

import (
	"encoding/binary"
	"errors"

	"github.com/tollgate-rls/tollgate/internal/bounded"
)

// formatVersion starts every stored value.
const formatVersion = 1

// These complete a sentence about a stored value.
var (
	errDamaged = errors.New("is damaged")
	errVersion = errors.New("is from a later release")
)

// A quantity is stored as one number, or two if it has millionths. These are the low bits
// of the first. The rest of that is the whole part of the quantity's magnitude.
const (
	negative = 1 << iota
	fractional
	flagBits = iota
)

func appendQuantity(b []byte, q Quantity) []byte {
	var flags uint64
	if q.whole < 0 {
		q = q.Negated()
		flags = negative
	}
	first := uint64(q.whole)<<flagBits | flags
	if q.millionths == 0 {
		return binary.AppendUvarint(b, first)
	}
	b = binary.AppendUvarint(b, first|fractional)
	return binary.AppendUvarint(b, uint64(q.millionths))
}

// A valueReader hands out the parts of a stored value. They mean nothing unless err is nil
// after the last.
type valueReader struct{ bounded.Reader[string] }

func newValueReader(value string) valueReader { return valueReader{bounded.NewReader(value)} }

func (in *valueReader) err() error {
	if !in.OK() {
		return errDamaged
	}
	return nil
}

func (in *valueReader) checkVersion() error {
	version := in.Uvarint()
	if version == formatVersion {
		return nil
	}
	// A value that starts with a printable character is some other program's text.
	if version > formatVersion && version < ' ' {
		return errVersion
	}
	return errDamaged
}

// below returns the next number, and fails if that is not below bound.
func (in *valueReader) below(bound int) int {
	n := in.Uvarint()
	if n >= uint64(bound) {
		in.Fail()
		return 0
	}
	return int(n)
}

func (in *valueReader) quantity() Quantity {
	first := in.Uvarint()
	q := Whole(int64(min(first>>flagBits, maxWhole)))
	if first&fractional != 0 {
		q.millionths = int64(in.below(int(million)))
	}
	if first&negative != 0 {
		return q.Negated()
	}
	return q
}
