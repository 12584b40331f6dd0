package usertext

import (
	"bytes"
	"os"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
)

// byteOrderMark is the character that some editors put at the start of a file.
const byteOrderMark = "\uFEFF"

// ReadFile returns a file's text as Decode leaves it.
func ReadFile(path string) ([]byte, error) {
	data, err := os.ReadFile(path)
	return Decode(data), err
}

// Decode turns UTF-16 into UTF-8 and drops a byte-order mark. It changes nothing else.
func Decode(data []byte) []byte {
	if order, ok := utf16Order(data); ok {
		// Malformed UTF-16 is replaced, not refused, so there is no error.
		data, _ = unicode.UTF16(order, unicode.UseBOM).NewDecoder().Bytes(data)
	}
	return bytes.TrimPrefix(data, []byte(byteOrderMark))
}

// IsUTF16 reports whether Decode takes the data for UTF-16, and so has to copy it.
func IsUTF16(data []byte) bool {
	_, isUTF16 := utf16Order(data)
	return isUTF16
}

// utf16Order recognises UTF-16 by its byte-order mark. A file without a mark is recognised
// if it starts with a character such as an ASCII letter, one of whose two bytes is zero.
func utf16Order(data []byte) (order unicode.Endianness, isUTF16 bool) {
	if len(data) < 2 {
		return order, false
	}
	first := data[0]
	second := data[1]
	switch {
	case first == 0xFF && second == 0xFE, first != 0 && second == 0:
		return unicode.LittleEndian, true
	case first == 0xFE && second == 0xFF, first == 0 && second != 0:
		return unicode.BigEndian, true
	}
	return order, false
}

// IndexNotUTF8 returns the offset of the first byte that is not part of a UTF-8 character,
// or -1 if there is none.
func IndexNotUTF8(text []byte) int {
	for offset := 0; offset < len(text); {
		r, size := utf8.DecodeRune(text[offset:])
		// A replacement character that is really in the text takes three bytes.
		if r == utf8.RuneError && size == 1 {
			return offset
		}
		offset += size
	}
	return -1
}
