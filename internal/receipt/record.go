package receipt

import (
	"encoding/binary"
	"math"
	"unicode/utf8"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/bounded"
)

// appendRecord appends a count and that many numbers, and then a count and that many texts.
// The counts let a reader pass over fields that it does not know.
func appendRecord(b []byte, numbers []uint64, texts ...string) []byte {
	b = binary.AppendUvarint(b, uint64(len(numbers)))
	for _, number := range numbers {
		b = binary.AppendUvarint(b, number)
	}
	b = binary.AppendUvarint(b, uint64(len(texts)))
	for _, text := range texts {
		b = bounded.AppendText(b, text)
	}
	return b
}

// A recordReader hands out the fields of one record at a time. Numbers and texts are two
// lists, each read in its own order. Once a field has been missing or out of range, the
// reader has failed and all further fields are zero.
type recordReader struct {
	bounded.Reader[[]byte]
	// numbers and texts are the fields of the current record that have not been handed out.
	numbers []uint64
	texts   []string
}

// nextRecord drops what is left of the current record, and reads the next.
func (in *recordReader) nextRecord() {
	in.numbers = nil
	in.texts = nil
	for range in.Uvarint() {
		number := in.Uvarint()
		if !in.OK() {
			return
		}
		in.numbers = append(in.numbers, number)
	}
	for range in.Uvarint() {
		text := in.Text()
		if !in.OK() {
			return
		}
		in.texts = append(in.texts, string(text))
	}
}

// number returns the record's next number, and fails if that is above most.
func (in *recordReader) number(most uint64) uint64 {
	if !in.OK() || len(in.numbers) == 0 || in.numbers[0] > most {
		in.Fail()
		return 0
	}
	number := in.numbers[0]
	in.numbers = in.numbers[1:]
	return number
}

func (in *recordReader) anyNumber() uint64 { return in.number(math.MaxUint64) }

func (in *recordReader) amount(most config.Amount) config.Amount {
	return config.Amount(in.number(uint64(most)))
}

// text returns the record's next text, and fails if that is not UTF-8.
func (in *recordReader) text() string {
	if !in.OK() || len(in.texts) == 0 || !utf8.ValidString(in.texts[0]) {
		in.Fail()
		return ""
	}
	text := in.texts[0]
	in.texts = in.texts[1:]
	return text
}
