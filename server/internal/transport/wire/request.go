// Package wire reads and writes the two messages of Envoy's RateLimitService.
// The generated code refuses strings that are not UTF-8, and Envoy takes that
// error as leave to pass the request; it also allocates for every field.
package wire

import (
	"fmt"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/tollgate-rls/tollgate/descriptors"
)

// MaxCallSize bounds a call in bytes.
const MaxCallSize = 4 << 20

var errMalformed = fmt.Errorf("%w: it is not a RateLimitRequest", descriptors.ErrInvalid)

// Decode reads a RateLimitRequest into call, reusing its slices. The call's
// strings share one copy of message.
func Decode(message []byte, call *descriptors.Call) error {
	message = slices.Clip(message)
	d := decoder{text: string(message)}
	*call = descriptors.Call{Descriptors: call.Descriptors[:0]}
	for f := (field{rest: message}); d.next(&f); {
		switch f.tag {
		case 1<<3 | bytesType:
			call.Domain = d.string(f.bytes)
		case 2<<3 | bytesType:
			n := len(call.Descriptors)
			if n == descriptors.MaxDescriptors {
				return descriptors.ErrTooManyDescriptors
			}
			call.Descriptors = slices.Grow(call.Descriptors, 1)[:n+1]
			d.descriptor(f.bytes, &call.Descriptors[n])
		case 3<<3 | varintType:
			call.Hits = uint32(f.number)
		}
	}
	return d.err
}

const (
	varintType = uint64(protowire.VarintType)
	bytesType  = uint64(protowire.BytesType)
)

type decoder struct {
	text string
	err  error
}

// A field is a cursor over the fields of one message.
type field struct {
	rest   []byte
	tag    uint64
	number uint64
	bytes  []byte
}

func (d *decoder) next(f *field) bool {
	if len(f.rest) == 0 || d.err != nil {
		return false
	}
	number, kind, tagSize := protowire.ConsumeTag(f.rest)
	size := -1
	if tagSize > 0 && number.IsValid() {
		switch value := f.rest[tagSize:]; kind {
		case protowire.VarintType:
			f.number, size = protowire.ConsumeVarint(value)
		case protowire.BytesType:
			f.bytes, size = protowire.ConsumeBytes(value)
		default:
			size = protowire.ConsumeFieldValue(number, kind, value)
		}
	}
	if size < 0 {
		d.err = errMalformed
		return false
	}
	f.tag, f.rest = protowire.EncodeTag(number, kind), f.rest[tagSize+size:]
	return true
}

// string returns the text under a part of the message. A part's capacity runs to
// the message's end, which tells where it starts.
func (d *decoder) string(part []byte) string {
	return d.text[len(d.text)-cap(part):][:len(part)]
}

func (d *decoder) descriptor(message []byte, into *descriptors.Descriptor) {
	*into = descriptors.Descriptor{Entries: into.Entries[:0]}
	for f := (field{rest: message}); d.next(&f); {
		switch f.tag {
		case 1<<3 | bytesType:
			if len(into.Entries) == descriptors.MaxEntries {
				d.err = descriptors.ErrTooManyEntries
				return
			}
			into.Entries = append(into.Entries, d.entry(f.bytes))
		case 2<<3 | bytesType:
			if into.Override == nil {
				into.Override = new(descriptors.Override)
			}
			d.override(f.bytes, into.Override)
		case 3<<3 | bytesType:
			into.Hits, into.HasHits = d.wrapped(f.bytes, into.Hits), true
		case 4<<3 | varintType:
			into.Refund = f.number != 0
		}
	}
}

func (d *decoder) entry(message []byte) (entry descriptors.Entry) {
	for f := (field{rest: message}); d.next(&f); {
		switch f.tag {
		case 1<<3 | bytesType:
			entry.Key = d.string(f.bytes)
		case 2<<3 | bytesType:
			entry.Value = d.string(f.bytes)
		}
	}
	return entry
}

func (d *decoder) override(message []byte, into *descriptors.Override) {
	for f := (field{rest: message}); d.next(&f); {
		switch f.tag {
		case 1<<3 | varintType:
			into.Amount = uint32(f.number)
		case 2<<3 | varintType:
			into.Unit = uint32(f.number)
		case 3<<3 | bytesType:
			into.Multiplier, into.HasMultiplier = uint32(d.wrapped(f.bytes, uint64(into.Multiplier))), true
		}
	}
}

// wrapped reads a UInt64Value or UInt32Value over an earlier one.
func (d *decoder) wrapped(message []byte, value uint64) uint64 {
	for f := (field{rest: message}); d.next(&f); {
		if f.tag == 1<<3|varintType {
			value = f.number
		}
	}
	return value
}
