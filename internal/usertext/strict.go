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

const utf8Mark = "\uFEFF"

var notText = map[string]string{
	"PK\x03\x04":       "a workbook or a zip archive; save the sheet as CSV",
	"\xd0\xcf\x11\xe0": "a workbook; save the sheet as CSV",
	"\x1f\x8b":         "compressed; unpack it first",
}

// DecodeStrictly returns a file as UTF-8 with no byte-order mark, or says where it cannot.
// The file is in legacy, if that is not nil, unless it shows itself to be Unicode.
func DecodeStrictly(file []byte, legacy encoding.Encoding) (text []byte, err error) {
	for start, what := range notText {
		if bytes.HasPrefix(file, []byte(start)) {
			return nil, errors.New("the file is " + what)
		}
	}
	switch wide := wideEncodingOf(file); {
	case wide != nil:
		text, _ = wide.NewDecoder().Bytes(file) // it replaces what it cannot read
		if again, _ := wide.NewEncoder().Bytes(text); !bytes.Equal(again, file) {
			return nil, fmt.Errorf("%s is damaged or cut short", firstBadLine(text))
		}
	case utf8.Valid(file):
		text = file
	case legacy == nil || bytes.HasPrefix(file, []byte(utf8Mark)):
		return nil, fmt.Errorf("%s %w", firstBadLine(file), ErrNotUTF8)
	default:
		if text, err = legacy.NewDecoder().Bytes(file); err != nil || bytes.ContainsRune(text, utf8.RuneError) {
			return nil, fmt.Errorf("%s is not in the encoding that was given", firstBadLine(text))
		}
	}
	return bytes.TrimLeft(text, utf8Mark), nil
}

// wideEncodingOf returns nil for a file that is neither UTF-16 nor UTF-32.
func wideEncodingOf(file []byte) encoding.Encoding {
	switch order, isUTF16 := utf16Order(file); {
	case bytes.HasPrefix(file, []byte("\xff\xfe\x00\x00")):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case bytes.HasPrefix(file, []byte("\x00\x00\xfe\xff")):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case isUTF16:
		return unicode.UTF16(order, unicode.IgnoreBOM)
	}
	return nil
}

// firstBadLine prefers a byte that is not UTF-8 to a replacement character.
func firstBadLine(text []byte) string {
	at := max(bytes.IndexRune(text, utf8.RuneError), 0)
	for i := 0; i < len(text); {
		r, size := utf8.DecodeRune(text[i:])
		if r == utf8.RuneError && size == 1 {
			at = i
			break
		}
		i += size
	}
	return describe(text, at)
}

// describe names the line of an offset, and quotes the text around it.
func describe(text []byte, at int) string {
	const around = 20
	from, to := max(at-around, bytes.LastIndexAny(text[:at], "\r\n")+1), min(at+around, len(text))
	if end := bytes.IndexAny(text[at:to], "\r\n"); end >= 0 {
		to = at + end
	}
	return fmt.Sprintf("line %d (%q)", LineAt(text, at), text[from:to])
}

// LineAt returns the number of the line that holds an offset.
func LineAt(text []byte, at int) int {
	return 1 + max(bytes.Count(text[:at], []byte("\n")), bytes.Count(text[:at], []byte("\r")))
}

var jsonEscape = regexp.MustCompile(`(?i)\\(?:ud[89ab]..\\ud[c-f]..|ud[89a-f]..|.)`)

// CheckEscapes reports half of a surrogate pair in JSON, which encoding/json would
// replace without a word.
func CheckEscapes(text []byte) error {
	for at := 0; ; {
		skip := bytes.IndexByte(text[at:], '\\')
		if skip < 0 {
			return nil
		}
		at += skip
		escape := jsonEscape.Find(text[at:min(at+len(`\ud83d\ude00`), len(text))])
		if len(escape) == len(`\ud83d`) {
			return fmt.Errorf("%s has half of a character, %s", describe(text, at), escape)
		}
		at = min(at+max(len(escape), 1), len(text))
	}
}
