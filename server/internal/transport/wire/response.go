package wire

import (
	"slices"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/tollgate-rls/tollgate/config"
)

// A Response is a RateLimitResponse. Its strings must be UTF-8.
type Response struct {
	Denied          bool
	Statuses        []Status
	ResponseHeaders []config.Header
	RequestHeaders  []config.Header
	Body            string
	// Notes and Metadata are both dynamic metadata. Notes are top-level strings,
	// which a flood of denials can send without building a Struct for each.
	Notes    []config.Header
	Metadata *structpb.Struct
}

// A Status is the answer for one descriptor. It has a limit if Unit or InFlight is set.
type Status struct {
	Over       bool
	InFlight   bool
	Amount     uint32
	Unit       config.Unit
	Multiplier uint32
	Name       string
	Remaining  uint32
	Reset      int64 // seconds
}

// Reset empties the response, keeping its slices.
func (r *Response) Reset() {
	*r = Response{
		Statuses: r.Statuses[:0], ResponseHeaders: r.ResponseHeaders[:0],
		RequestHeaders: r.RequestHeaders[:0], Notes: r.Notes[:0],
	}
}

// Append appends the encoded message.
func (r *Response) Append(b []byte) ([]byte, error) {
	b = appendCode(b, r.Denied)
	for i := range r.Statuses {
		b = appendMessage(b, 2, r.Statuses[i].append)
	}
	b = appendHeaders(appendHeaders(b, 3, r.ResponseHeaders), 4, r.RequestHeaders)
	b = appendString(b, 5, r.Body)
	if len(r.Notes) == 0 && r.Metadata == nil {
		return b, nil
	}
	var err error
	b = appendMessage(b, 6, func(b []byte) []byte {
		for _, note := range r.Notes {
			b = appendMessage(b, 1, func(b []byte) []byte {
				return appendMessage(appendString(b, 1, note.Name), 2, func(b []byte) []byte {
					// Written even if empty, since it is also the Value's kind.
					return protowire.AppendString(protowire.AppendTag(b, 3, protowire.BytesType), note.Value)
				})
			})
		}
		if r.Metadata == nil {
			return b
		}
		encoded, fault := proto.Marshal(r.Metadata)
		err = fault
		return append(b, encoded...)
	})
	return b, err
}

func (s *Status) append(b []byte) []byte {
	b = appendCode(b, s.Over)
	if s.Unit == 0 && !s.InFlight {
		return appendNumber(b, 3, uint64(s.Remaining))
	}
	b = appendMessage(b, 2, func(b []byte) []byte {
		b = appendString(appendNumber(appendNumber(b, 1, uint64(s.Amount)), 2, uint64(s.Unit)), 3, s.Name)
		if s.Multiplier > 1 {
			b = appendWrapped(b, 4, uint64(s.Multiplier))
		}
		return b
	})
	return appendWrapped(appendNumber(b, 3, uint64(s.Remaining)), 4, uint64(s.Reset))
}

func appendCode(b []byte, over bool) []byte {
	const ok, overLimit = 1, 2
	if over {
		return appendNumber(b, 1, overLimit)
	}
	return appendNumber(b, 1, ok)
}

func appendHeaders(b []byte, field protowire.Number, headers []config.Header) []byte {
	for _, header := range headers {
		b = appendMessage(b, field, func(b []byte) []byte {
			return appendString(appendString(b, 1, header.Name), 2, header.Value)
		})
	}
	return b
}

// appendWrapped writes a message whose first field is the number.
func appendWrapped(b []byte, field protowire.Number, n uint64) []byte {
	return appendMessage(b, field, func(b []byte) []byte { return appendNumber(b, 1, n) })
}

func appendNumber(b []byte, field protowire.Number, n uint64) []byte {
	if n == 0 {
		return b
	}
	return protowire.AppendVarint(protowire.AppendTag(b, field, protowire.VarintType), n)
}

func appendString(b []byte, field protowire.Number, s string) []byte {
	if s == "" {
		return b
	}
	return protowire.AppendString(protowire.AppendTag(b, field, protowire.BytesType), s)
}

// appendMessage leaves one byte for the length, and makes more room if it needs it.
func appendMessage(b []byte, field protowire.Number, appendFields func([]byte) []byte) []byte {
	b = append(protowire.AppendTag(b, field, protowire.BytesType), 0)
	start := len(b)
	b = appendFields(b)
	var space [10]byte
	return slices.Replace(b, start-1, start, protowire.AppendVarint(space[:0], uint64(len(b)-start))...)
}
