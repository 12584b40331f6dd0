package usertext

import (
	"bytes"
	"os"

	"golang.org/x/text/encoding/unicode"
)

// ReadFile returns a file's text, decoded.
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
	return bytes.TrimPrefix(data, []byte("\uFEFF"))
}

// utf16Order goes by the mark, or else by the zero byte of a first letter in ASCII.
func utf16Order(data []byte) (order unicode.Endianness, isUTF16 bool) {
	if len(data) < 2 {
		return order, false
	}
	if data[0] == 0xFF && data[1] == 0xFE || data[0] != 0 && data[1] == 0 {
		return unicode.LittleEndian, true
	}
	return unicode.BigEndian, data[0] == 0xFE && data[1] == 0xFF || data[0] == 0 && data[1] != 0
}
