package usertext

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// ErrNotUTF8 is wrapped by the error for a file that may be in a legacy code page.
var ErrNotUTF8 = errors.New("is not UTF-8")

// notText describes the binary files that people pass by mistake, under their first bytes.
var notText = map[string]string{
	"PK\x03\x04":       "a workbook or a zip archive; save the sheet as CSV",
	"\xd0\xcf\x11\xe0": "a workbook; save the sheet as CSV",
	"\x1f\x8b":         "compressed; unpack it first",
}

// DecodeStrictly returns a file as UTF-8 with no byte-order mark, or says where it cannot.
//
// A file that shows itself to be Unicode is read as that. Any other is read in the legacy
// encoding, or is refused with ErrNotUTF8 if legacy is nil.
func DecodeStrictly(file []byte, legacy encoding.Encoding) (text []byte, err error) {
	for start, what := range notText {
		if bytes.HasPrefix(file, []byte(start)) {
			return nil, errors.New("the file is " + what)
		}
	}

	wide := wideEncodingOf(file)
	switch {
	case wide != nil:
		text, err = decodeWide(file, wide)
	case utf8.Valid(file):
		text = file
	case legacy == nil || bytes.HasPrefix(file, []byte(byteOrderMark)):
		// A file with UTF-8's mark is damaged UTF-8, whatever encoding was given.
		err = fmt.Errorf("%s %w", firstBadLine(file), ErrNotUTF8)
	default:
		text, err = decodeLegacy(file, legacy)
	}
	if err != nil {
		return nil, err
	}
	return bytes.TrimLeft(text, byteOrderMark), nil
}

// wideEncodingOf returns nil for a file that is neither UTF-16 nor UTF-32. The encodings
// treat a byte-order mark as an ordinary character, so that it survives a round trip.
func wideEncodingOf(file []byte) encoding.Encoding {
	// UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
	if bytes.HasPrefix(file, []byte("\xff\xfe\x00\x00")) {
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	}
	if bytes.HasPrefix(file, []byte("\x00\x00\xfe\xff")) {
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	}
	if order, ok := utf16Order(file); ok {
		return unicode.UTF16(order, unicode.IgnoreBOM)
	}
	return nil
}

func decodeWide(file []byte, wide encoding.Encoding) ([]byte, error) {
	// The decoder replaces what it cannot read and gives no error. So the damage shows
	// only in that the text does not encode to the same bytes again.
	text, _ := wide.NewDecoder().Bytes(file)
	again, _ := wide.NewEncoder().Bytes(text)
	if !bytes.Equal(again, file) {
		return nil, fmt.Errorf("%s is damaged or cut short", firstBadLine(text))
	}
	return text, nil
}

func decodeLegacy(file []byte, legacy encoding.Encoding) ([]byte, error) {
	// A byte that the code page does not define comes out as a replacement character.
	text, err := legacy.NewDecoder().Bytes(file)
	if err != nil || bytes.ContainsRune(text, utf8.RuneError) {
		return nil, fmt.Errorf("%s is not in the encoding that was given", firstBadLine(text))
	}
	return text, nil
}

// firstBadLine describes the first byte that is not UTF-8. If there is none, it describes
// the first replacement character, which is what a decoder leaves for a bad byte.
func firstBadLine(text []byte) string {
	offset := IndexNotUTF8(text)
	if offset < 0 {
		offset = max(bytes.IndexRune(text, utf8.RuneError), 0)
	}
	return describeOffset(text, offset)
}

// describeOffset names the line of an offset, and quotes the part of it around the offset.
func describeOffset(text []byte, offset int) string {
	const bytesAround = 20
	lineStart := bytes.LastIndexAny(text[:offset], "\r\n") + 1
	from := max(offset-bytesAround, lineStart)
	to := min(offset+bytesAround, len(text))
	if toLineEnd := bytes.IndexAny(text[offset:to], "\r\n"); toLineEnd >= 0 {
		to = offset + toLineEnd
	}
	return fmt.Sprintf("line %d (%q)", LineAt(text, offset), text[from:to])
}

// LineAt returns the number of the line that holds an offset, counting from 1. Lines may
// end in \n, \r\n or \r, as long as they all end alike.
func LineAt(text []byte, at int) int {
	feeds := bytes.Count(text[:at], []byte("\n"))
	returns := bytes.Count(text[:at], []byte("\r"))
	return 1 + max(feeds, returns)
}

// jsonEscape matches a whole surrogate pair, or else half of one, or else the first two
// characters of any other escape. The length of the match tells which.
var jsonEscape = regexp.MustCompile(`(?i)\\(?:ud[89ab]..\\ud[c-f]..|ud[89a-f]..|.)`)

// CheckEscapes reports half of a surrogate pair in JSON, which encoding/json would
// replace without a word.
func CheckEscapes(text []byte) error {
	const (
		pairLength = len(`\ud83d\ude00`)
		halfLength = len(`\ud83d`)
	)
	offset := 0
	for {
		toBackslash := bytes.IndexByte(text[offset:], '\\')
		if toBackslash < 0 {
			return nil
		}
		offset += toBackslash
		escape := jsonEscape.Find(text[offset:min(offset+pairLength, len(text))])
		if len(escape) == halfLength {
			return fmt.Errorf("%s has half of a character, %s", describeOffset(text, offset), escape)
		}
		// The whole escape is skipped, so that the second half of \\ starts no other.
		offset = min(offset+max(len(escape), 1), len(text))
	}
}
