package wire

import (
	"encoding/binary"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/tollgate-rls/tollgate/config"
)

// The numbers of a response's fields, message by message.
const (
	// RateLimitResponse. A DescriptorStatus has its code in the same field.
	codeField            = 1
	statusField          = 2
	responseHeadersField = 3
	requestHeadersField  = 4
	bodyField            = 5
	metadataField        = 6

	// RateLimitResponse.DescriptorStatus
	limitField     = 2
	remainingField = 3
	resetField     = 4

	// RateLimitResponse.RateLimit
	amountField     = 1
	unitField       = 2
	nameField       = 3
	multiplierField = 4

	// HeaderValue, and an entry of any map
	keyField   = 1
	valueField = 2

	structEntryField = 1 // Struct
	stringValueField = 3 // Value
	structValueField = 5 // Value
	wrappedField     = 1 // the value of a UInt32Value, and the seconds of a Duration
)

// A Response is a RateLimitResponse. Its strings must be UTF-8.
type Response struct {
	Denied          bool
	Statuses        []Status
	ResponseHeaders []config.Header
	RequestHeaders  []config.Header
	Body            string
	// Notes, Receipts and Metadata are all dynamic metadata. Notes are top-level strings,
	// which a flood of denials can send without building a Struct for each.
	Notes    []config.Header
	Receipts Receipts
	Metadata *structpb.Struct
}

// Receipts are those of a metered call. Every such call has them, so they too are written without
// a Struct.
type Receipts struct {
	// Whole, unless it is empty, goes under receipt_ and the Domain. The key is the domain's own,
	// since each of Envoy's filters overwrites the last's.
	Domain string
	Whole  []byte
	// Short go under receipts, by their meters.
	Short []ShortReceipt
}

// A ShortReceipt settles one meter alone.
type ShortReceipt struct {
	Meter string
	Text  []byte
}

// A Status is the answer for one descriptor. It has a limit if Unit or InFlight is set.
type Status struct {
	Over       bool // the descriptor is over its limit
	InFlight   bool // the limit is on requests in flight, and so has no unit
	Amount     uint32
	Unit       config.Unit
	Multiplier uint32 // how many units make the period; sent only if it is over 1
	Name       string
	Remaining  uint32
	Reset      int64 // seconds
}

// Reset empties the response, keeping its slices.
func (r *Response) Reset() {
	*r = Response{
		Statuses:        r.Statuses[:0],
		ResponseHeaders: r.ResponseHeaders[:0],
		RequestHeaders:  r.RequestHeaders[:0],
		Notes:           r.Notes[:0],
		Receipts:        Receipts{Short: r.Receipts.Short[:0]},
	}
}

// Append appends the encoded message. It fails only if Metadata cannot be encoded.
func (r *Response) Append(b []byte) ([]byte, error) {
	b = appendCode(b, r.Denied)
	for i := range r.Statuses {
		b = appendMessage(b, statusField, r.Statuses[i].append)
	}
	b = appendHeaders(b, responseHeadersField, r.ResponseHeaders)
	b = appendHeaders(b, requestHeadersField, r.RequestHeaders)
	b = appendString(b, bodyField, r.Body)
	hasReceipts := len(r.Receipts.Whole) > 0 || len(r.Receipts.Short) > 0
	if len(r.Notes) == 0 && !hasReceipts && r.Metadata == nil {
		return b, nil
	}

	var metadata []byte
	var err error
	if r.Metadata != nil {
		metadata, err = proto.Marshal(r.Metadata)
	}
	// An encoded Struct is its entries end to end, so these parts read as one.
	b = appendMessage(b, metadataField, func(b []byte) []byte {
		for _, note := range r.Notes {
			b = appendTextEntry(b, "", note.Name, note.Value)
		}
		b = r.Receipts.append(b)
		return append(b, metadata...)
	})
	return b, err
}

// append appends entries of a Struct.
func (r *Receipts) append(b []byte) []byte {
	if len(r.Whole) > 0 {
		b = appendTextEntry(b, "receipt_", r.Domain, r.Whole)
	}
	if len(r.Short) == 0 {
		return b
	}
	return appendMessage(b, structEntryField, func(b []byte) []byte {
		b = appendString(b, keyField, "receipts")
		return appendMessage(b, valueField, func(b []byte) []byte {
			return appendMessage(b, structValueField, r.appendShort)
		})
	})
}

func (r *Receipts) appendShort(b []byte) []byte {
	for _, short := range r.Short {
		b = appendTextEntry(b, "", short.Meter, short.Text)
	}
	return b
}

// appendTextEntry appends one entry of a Struct, whose key is given in two parts and whose value
// is a string.
func appendTextEntry[Text string | []byte](b []byte, keyStart, keyEnd string, text Text) []byte {
	const tagSize = 1
	keySize := len(keyStart) + len(keyEnd)
	valueSize := tagSize + protowire.SizeBytes(len(text))
	entrySize := tagSize + protowire.SizeBytes(keySize) + tagSize + protowire.SizeBytes(valueSize)

	b = appendLength(b, structEntryField, entrySize)
	b = appendLength(b, keyField, keySize)
	b = append(b, keyStart...)
	b = append(b, keyEnd...)
	b = appendLength(b, valueField, valueSize)
	// The text is written even if it is empty, since its field also gives the Value its kind.
	b = appendLength(b, stringValueField, len(text))
	return append(b, text...)
}

// appendLength begins a field whose bytes are to follow.
func appendLength(b []byte, field protowire.Number, length int) []byte {
	b = protowire.AppendTag(b, field, protowire.BytesType)
	return protowire.AppendVarint(b, uint64(length))
}

func (s *Status) append(b []byte) []byte {
	b = appendCode(b, s.Over)
	hasLimit := s.Unit != 0 || s.InFlight
	if !hasLimit {
		return appendNumber(b, remainingField, uint64(s.Remaining))
	}
	b = appendMessage(b, limitField, s.appendLimit)
	b = appendNumber(b, remainingField, uint64(s.Remaining))
	return appendWrapped(b, resetField, uint64(s.Reset))
}

func (s *Status) appendLimit(b []byte) []byte {
	b = appendNumber(b, amountField, uint64(s.Amount))
	b = appendNumber(b, unitField, uint64(s.Unit))
	b = appendString(b, nameField, s.Name)
	if s.Multiplier > 1 {
		b = appendWrapped(b, multiplierField, uint64(s.Multiplier))
	}
	return b
}

func appendCode(b []byte, over bool) []byte {
	const ok, overLimit = 1, 2
	if over {
		return appendNumber(b, codeField, overLimit)
	}
	return appendNumber(b, codeField, ok)
}

func appendHeaders(b []byte, field protowire.Number, headers []config.Header) []byte {
	for _, header := range headers {
		b = appendMessage(b, field, func(b []byte) []byte {
			b = appendString(b, keyField, header.Name)
			return appendString(b, valueField, header.Value)
		})
	}
	return b
}

// appendWrapped writes a message whose first field is the number. Unlike a bare number, it is
// there even for 0.
func appendWrapped(b []byte, field protowire.Number, n uint64) []byte {
	return appendMessage(b, field, func(b []byte) []byte { return appendNumber(b, wrappedField, n) })
}

// appendNumber leaves out a 0, as proto3 does.
func appendNumber(b []byte, field protowire.Number, n uint64) []byte {
	if n == 0 {
		return b
	}
	b = protowire.AppendTag(b, field, protowire.VarintType)
	return protowire.AppendVarint(b, n)
}

// appendString leaves out an empty string, as proto3 does.
func appendString(b []byte, field protowire.Number, s string) []byte {
	if s == "" {
		return b
	}
	b = protowire.AppendTag(b, field, protowire.BytesType)
	return protowire.AppendString(b, s)
}

// appendMessage appends a field that is a message, whose own fields appendFields appends.
func appendMessage(b []byte, field protowire.Number, appendFields func([]byte) []byte) []byte {
	// The length comes first, but is known last. One byte is left for it, which is enough for
	// a message of under 128 bytes. A longer one is moved along to make room.
	b = protowire.AppendTag(b, field, protowire.BytesType)
	b = append(b, 0)
	start := len(b)
	b = appendFields(b)

	var room [binary.MaxVarintLen64]byte
	length := protowire.AppendVarint(room[:0], uint64(len(b)-start))
	return slices.Replace(b, start-1, start, length...)
}
