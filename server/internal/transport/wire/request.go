// Package wire reads and writes the two messages of Envoy's RateLimitService, and bounds the
// memory that large ones take.
//
// It does not use the generated code for them. That refuses strings that are not UTF-8, and Envoy
// takes the error as leave to pass the request; it also allocates for every field. The price is
// that this package knows the fields by number, and skips any that Envoy adds until it is given theirs.
package wire

import (
	"fmt"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/tollgate-rls/tollgate/descriptors"
)

// MaxCallSize bounds a call in bytes.
const MaxCallSize = 4 << 20

// ErrTooLarge is returned for a call past MaxCallSize.
var ErrTooLarge = fmt.Errorf("%w: it is past the limit of 4 MiB", descriptors.ErrInvalid)

var errMalformed = fmt.Errorf("%w: it is not a RateLimitRequest", descriptors.ErrInvalid)

// A tag is a field's number and its type, as one varint. So a known number with the wrong type
// is an unknown tag, and is skipped, as the generated code would skip it.
const (
	typeBits   = 3
	varintType = uint64(protowire.VarintType)
	bytesType  = uint64(protowire.BytesType)
)

// The tags of a request's fields, message by message.
const (
	// RateLimitRequest
	domainTag     = 1<<typeBits | bytesType
	descriptorTag = 2<<typeBits | bytesType
	callHitsTag   = 3<<typeBits | varintType

	// RateLimitDescriptor
	entryTag    = 1<<typeBits | bytesType
	overrideTag = 2<<typeBits | bytesType
	hitsTag     = 3<<typeBits | bytesType
	refundTag   = 4<<typeBits | varintType

	// RateLimitDescriptor.Entry
	keyTag   = 1<<typeBits | bytesType
	valueTag = 2<<typeBits | bytesType

	// RateLimitDescriptor.RateLimitOverride
	amountTag     = 1<<typeBits | varintType
	unitTag       = 2<<typeBits | varintType
	multiplierTag = 3<<typeBits | bytesType

	// UInt32Value and UInt64Value
	wrappedTag = 1<<typeBits | varintType
)

// Decode reads a RateLimitRequest into call, reusing its slices. The call's strings share one
// copy of message, so message can be used again, and keeping any of them keeps the whole copy.
//
// It stops at the first descriptor or entry past the bounds of a call. Every error wraps
// descriptors.ErrInvalid.
func Decode(message []byte, call *descriptors.Call) error {
	// decoder.string depends on there being no capacity past the message's end.
	message = slices.Clip(message)
	d := decoder{text: string(message)}
	*call = descriptors.Call{Descriptors: call.Descriptors[:0]}

	f := field{rest: message}
	for d.next(&f) {
		switch f.tag {
		case domainTag:
			call.Domain = d.string(f.bytes)
		case descriptorTag:
			n := len(call.Descriptors)
			if n == descriptors.MaxDescriptors {
				return descriptors.ErrTooManyDescriptors
			}
			// An append would overwrite the last call's descriptor, whose entries are to be reused.
			call.Descriptors = slices.Grow(call.Descriptors, 1)[:n+1]
			d.descriptor(f.bytes, &call.Descriptors[n])
		case callHitsTag:
			call.Hits = uint32(f.number)
		}
	}
	return d.err
}

// A decoder reads one request. After its first error it finds no more fields, at any depth, so
// only Decode need look at the error.
type decoder struct {
	text string // the copy of the whole message
	err  error
	// entries counts those of all the descriptors so far.
	entries int
}

// A field is a cursor over the fields of one message.
type field struct {
	rest   []byte // the fields after this one
	tag    uint64
	number uint64 // the value, if the tag's type is varint
	bytes  []byte // the value, if the tag's type is bytes
}

// next moves to the next field, and reports false at the end or after an error.
func (d *decoder) next(f *field) bool {
	if len(f.rest) == 0 || d.err != nil {
		return false
	}
	// protowire gives a negative size for what it cannot read.
	number, kind, tagSize := protowire.ConsumeTag(f.rest)
	if tagSize <= 0 || !number.IsValid() {
		d.err = errMalformed
		return false
	}
	value := f.rest[tagSize:]
	var size int
	switch kind {
	case protowire.VarintType:
		f.number, size = protowire.ConsumeVarint(value)
	case protowire.BytesType:
		f.bytes, size = protowire.ConsumeBytes(value)
	default:
		// No known field has another type, so this only finds the value's end.
		size = protowire.ConsumeFieldValue(number, kind, value)
	}
	if size < 0 {
		d.err = errMalformed
		return false
	}
	f.tag = protowire.EncodeTag(number, kind)
	f.rest = value[size:]
	return true
}

// string returns the text under a part of the message, without allocating.
func (d *decoder) string(part []byte) string {
	// A part's capacity runs to the message's end, which tells where it starts.
	start := len(d.text) - cap(part)
	return d.text[start : start+len(part)]
}

func (d *decoder) descriptor(message []byte, into *descriptors.Descriptor) {
	*into = descriptors.Descriptor{Entries: into.Entries[:0]}
	f := field{rest: message}
	for d.next(&f) {
		switch f.tag {
		case entryTag:
			d.entries++
			if len(into.Entries) == descriptors.MaxDepth || d.entries > descriptors.MaxCallEntries {
				d.err = descriptors.ErrTooManyEntries
				return
			}
			into.Entries = append(into.Entries, d.entry(f.bytes))
		case overrideTag:
			// Protobuf merges a message that comes twice, so a second is read over the first.
			if into.Override == nil {
				into.Override = new(descriptors.Override)
			}
			d.override(f.bytes, into.Override)
		case hitsTag:
			into.Hits = d.wrapped(f.bytes, into.Hits)
			into.HasHits = true
		case refundTag:
			into.Refund = f.number != 0
		}
	}
}

func (d *decoder) entry(message []byte) (entry descriptors.Entry) {
	f := field{rest: message}
	for d.next(&f) {
		switch f.tag {
		case keyTag:
			entry.Key = d.string(f.bytes)
		case valueTag:
			entry.Value = d.string(f.bytes)
		}
	}
	return entry
}

func (d *decoder) override(message []byte, into *descriptors.Override) {
	f := field{rest: message}
	for d.next(&f) {
		switch f.tag {
		case amountTag:
			into.Amount = uint32(f.number)
		case unitTag:
			into.Unit = uint32(f.number)
		case multiplierTag:
			into.Multiplier = uint32(d.wrapped(f.bytes, uint64(into.Multiplier)))
			into.HasMultiplier = true
		}
	}
}

// wrapped reads a UInt64Value or UInt32Value over an earlier one, whose value stays if it has none.
func (d *decoder) wrapped(message []byte, value uint64) uint64 {
	f := field{rest: message}
	for d.next(&f) {
		if f.tag == wrappedTag {
			value = f.number
		}
	}
	return value
}
