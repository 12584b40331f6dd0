package receipt

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/bounded"
)

// A receipt's text is its version, and then in base64url: a record for itself, one
// for each charge, any further records, and the CRC-32C of those. A record is a list
// of numbers and a list of texts, with every number and length a varint. A further
// record's first number is its kind. Readers pass over extra fields and unknown kinds,
// so a later release can add either.
const (
	// Prefix starts every receipt of this version.
	Prefix = "r1."
	// MaxSize bounds the text.
	MaxSize = 8192

	// These are the kinds of further record.
	stampKind     = 1
	termsKind     = 2
	callStampKind = 3
	noteKind      = 4
	traceKind     = 5

	// maxExact bounds times and places. Up to here a float64, which is all that Redis's
	// scripts have, holds every whole number.
	maxExact = 1 << 53
)

var (
	errDamaged = errors.New("is damaged, or not a receipt")
	errVersion = errors.New("is from a later release")

	encoding   = base64.RawURLEncoding.Strict()
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// Decode reads a receipt. Its error completes a sentence about the text.
func Decode(text string) (*Receipt, error) {
	body, err := checkedBody(text)
	if err != nil {
		return nil, err
	}
	in := recordReader{Reader: bounded.NewReader(body)}
	r := new(Receipt)

	in.nextRecord()
	r.ID = in.anyNumber()
	r.Issuer = in.anyNumber()
	r.Domain = in.text()
	charges := in.number(MaxSize)
	for range charges {
		in.nextRecord()
		charge := in.charge()
		if !in.OK() {
			return nil, errDamaged
		}
		if charge.Key != placeholderKey {
			r.Charges = append(r.Charges, charge)
		}
	}
	for in.More() {
		in.nextRecord()
		kind := in.anyNumber()
		switch kind {
		case stampKind, callStampKind:
			r.Stamps = append(r.Stamps, in.stamp(r.Stamps))
		case termsKind:
			r.Terms = append(r.Terms, in.terms())
		case noteKind:
			in.note(r.Charges)
		case traceKind:
			r.Trace = in.trace()
		}
	}
	if !in.OK() || r.ID == 0 {
		return nil, errDamaged
	}
	return r, nil
}

// checkedBody returns the records in a receipt's text, if its version and checksum are right.
func checkedBody(text string) ([]byte, error) {
	encoded, isThisVersion := strings.CutPrefix(text, Prefix)
	if !isThisVersion && isLaterVersion(text) {
		return nil, errVersion
	}
	if !isThisVersion || len(text) > MaxSize {
		return nil, errDamaged
	}
	decoded, err := encoding.DecodeString(encoded)
	if err != nil || len(decoded) < crc32.Size {
		return nil, errDamaged
	}
	end := len(decoded) - crc32.Size
	body := decoded[:end]
	if binary.LittleEndian.Uint32(decoded[end:]) != crc32.Checksum(body, castagnoli) {
		return nil, errDamaged
	}
	return body, nil
}

func isLaterVersion(text string) bool {
	version, _, _ := strings.Cut(text, ".")
	return len(version) == len("r1") && version > "r1" && version <= "r9"
}
