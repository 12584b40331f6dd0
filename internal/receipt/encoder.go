package receipt

import (
	"encoding/binary"
	"hash/crc32"
)

// Encode returns the receipt's text, and how many charges, stamps and terms had no room in it.
func (r *Receipt) Encode() (text string, leftOut int) {
	encoded, leftOut := new(Encoder).Append(nil, r)
	return string(encoded), leftOut
}

// An Encoder writes receipts, and keeps its memory from one to the next. Its zero value is ready.
type Encoder struct {
	body []byte
	// These hold records while it is found how many of them fit.
	stamps, terms, charges []byte
	// These hold a receipt's lists as they are to be written.
	stampList  []Stamp
	chargeList []Charge
}

// Append is Encode, and appends the text.
func (e *Encoder) Append(text []byte, r *Receipt) (_ []byte, leftOut int) {
	// The head holds the count of charges, which is not known until they are fitted.
	const countSize = 2 // the most that the count can take
	bodyRoom := encoding.DecodedLen(MaxSize-len(Prefix)) - crc32.Size
	e.body = r.appendHead(e.body[:0], 0)
	room := bodyRoom - len(e.body) - countSize

	// Stamps and terms are small, and invoices depend on them, so they are fitted first, each in
	// up to a third.
	stampsKept := fit(&e.stamps, e.withoutRepeats(r.Stamps), room/3, (*Stamp).append)
	termsKept := fit(&e.terms, r.Terms, room/3, (*Terms).append)
	room -= len(e.stamps) + len(e.terms)
	chargesKept := fit(&e.charges, e.withPlaceholders(r), room, (*Charge).append)
	room -= len(e.charges)
	leftOut = max(len(r.Charges)-chargesKept, 0)
	leftOut += len(r.Stamps) - stampsKept
	leftOut += len(r.Terms) - termsKept

	body := r.appendHead(e.body[:0], chargesKept)
	body = append(body, e.charges...)
	body = append(body, e.stamps...)
	body = append(body, e.terms...)
	body = appendNotes(body, r.Charges[:min(chargesKept, len(r.Charges))], room)
	body = r.Trace.append(body, bodyRoom-len(body))
	e.body = binary.LittleEndian.AppendUint32(body, crc32.Checksum(body, castagnoli))

	text = append(text, Prefix...)
	return encoding.AppendEncode(text, e.body), leftOut
}

// appendHead appends the first record, which says how many charges follow it.
func (r *Receipt) appendHead(b []byte, charges int) []byte {
	return appendRecord(b, []uint64{r.ID, r.Issuer, uint64(charges)}, r.Domain)
}

// fit overwrites a buffer with as many of the first records as there is room for.
func fit[Record Charge | Stamp | Terms](buffer *[]byte, records []Record, room int, appendTo func(*Record, []byte) []byte) (kept int) {
	*buffer = (*buffer)[:0]
	for i := range records {
		longer := appendTo(&records[i], *buffer)
		if len(longer) > room {
			return i
		}
		*buffer = longer
	}
	return len(records)
}
