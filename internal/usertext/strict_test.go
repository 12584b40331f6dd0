package usertext

import (
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
)

func TestAFileIsReadRightOrRefusedWithTheCause(t *testing.T) {
	for _, c := range []struct {
		file   string
		legacy encoding.Encoding
		want   string
	}{
		{"Müller", nil, "Müller"},
		{"\uFEFFMüller", nil, "Müller"},
		{"Müller", charmap.Windows1252, "Müller"},
		{"M\xfcller", charmap.Windows1252, "Müller"},
		{"\xff\xfeM\x00\xfc\x00", nil, "Mü"},
		{"\xfe\xff\x00M\x00\xfc", nil, "Mü"},
		{"M\x00\xfc\x00", nil, "Mü"},
		{"\x00M\x00\xfc", nil, "Mü"},
		{"\xff\xfe\x00\x00M\x00\x00\x00", nil, "M"},
		{"\uFFFD\r\nM\xfcller\r\nb", nil, `error: line 2 ("M\xfcller") is not UTF-8`},
		{"M\x81", charmap.Windows1252, "error: line 1 (\"M\uFFFD\") is not in the encoding that was given"},
		{"\xff\xfeM\x00\xfc", nil, "error: line 1 (\"\\ufeffM\uFFFD\") is damaged or cut short"},
		{"PK\x03\x04", nil, "error: the file is a workbook or a zip archive; save the sheet as CSV"},
	} {
		text, err := DecodeStrictly([]byte(c.file), c.legacy)
		if err != nil {
			text = []byte("error: " + err.Error())
		}
		if string(text) != c.want {
			t.Errorf("%q gave %q, want %q", c.file, text, c.want)
		}
	}
}

func TestOnlyHalfASurrogatePairIsRefused(t *testing.T) {
	for text, refused := range map[string]bool{
		`"\ud83d\ude00 \u00fc \\ud83d \"" \`: false, `"\ud83d"`: true, `"\uDE00\ud83d"`: true, `"\\\ud83d\u0041"`: true,
	} {
		if err := CheckEscapes([]byte(text)); (err != nil) != refused || refused && !strings.Contains(err.Error(), "half of a character") {
			t.Errorf("%s gave %v", text, err)
		}
	}
}
