package receipt

import (
	"encoding/binary"
	"unicode/utf8"
)

func appendRecord(b []byte, numbers []uint64, texts ...string) []byte {
	b = binary.AppendUvarint(b, uint64(len(numbers)))
	for _, number := range numbers {
		b = binary.AppendUvarint(b, number)
	}
	b = binary.AppendUvarint(b, uint64(len(texts)))
	for _, text := range texts {
		b = append(binary.AppendUvarint(b, uint64(len(text))), text...)
	}
	return b
}

// A reader hands out the fields of one record at a time. They are zero once
// anything has been missing or out of range.
type reader struct {
	rest    []byte
	numbers []uint64
	texts   []string
	failed  bool
}

func (in *reader) nextRecord() {
	in.numbers, in.texts = nil, nil
	for count := in.varint(); count > 0 && !in.failed; count-- {
		in.numbers = append(in.numbers, in.varint())
	}
	for count := in.varint(); count > 0 && !in.failed; count-- {
		size := in.varint()
		if in.failed = in.failed || size > uint64(len(in.rest)); !in.failed {
			in.texts, in.rest = append(in.texts, string(in.rest[:size])), in.rest[size:]
		}
	}
}

func (in *reader) varint() uint64 {
	number, size := binary.Uvarint(in.rest)
	if in.failed = in.failed || size <= 0; in.failed {
		return 0
	}
	in.rest = in.rest[size:]
	return number
}

func (in *reader) number(most uint64) (number uint64) {
	if in.failed = in.failed || len(in.numbers) == 0 || in.numbers[0] > most; !in.failed {
		number, in.numbers = in.numbers[0], in.numbers[1:]
	}
	return number
}

func (in *reader) text() (text string) {
	if in.failed = in.failed || len(in.texts) == 0 || !utf8.ValidString(in.texts[0]); !in.failed {
		text, in.texts = in.texts[0], in.texts[1:]
	}
	return text
}
