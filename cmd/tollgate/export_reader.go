package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

const (
	exportVersion = 1
	// maxExportRecord bounds what is held of a file that is not the export that it seems to be.
	maxExportRecord = 1 << 20

	groupList    = "groups"
	consumerList = "consumers"
)

var errLongRecord = fmt.Errorf("it is longer than %d KiB", maxExportRecord>>10)

// An exportReader reads an export of any size, a record at a time, as often as it is asked to.
type exportReader struct {
	file *os.File
	// encoding is nil for UTF-8.
	encoding encoding.Encoding
}

// newExportReader chooses the encoding as input.read does. legacy may be nil.
func newExportReader(file *os.File, legacy encoding.Encoding) exportReader {
	r := exportReader{file: file}
	start := make([]byte, 4)
	_, _ = file.ReadAt(start, 0) // a failure shows when the records are read
	// JSON starts with ASCII, so its zero bytes show a wide encoding that has no mark.
	switch {
	case string(start[:2]) == "\x00\x00":
		r.encoding = utf32.UTF32(utf32.BigEndian, utf32.UseBOM)
	case string(start[2:]) == "\x00\x00":
		r.encoding = utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case start[0] == 0 || start[0] == 0xfe:
		r.encoding = unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	case start[1] == 0 || start[0] == 0xff:
		r.encoding = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case legacy != nil && !r.isUTF8():
		r.encoding = legacy
	}
	return r
}

func (r exportReader) fromStart() io.Reader {
	const anySize = 1 << 62
	return io.NewSectionReader(r.file, 0, anySize)
}

func (r exportReader) isUTF8() bool {
	_, err := io.Copy(io.Discard, transform.NewReader(r.fromStart(), encoding.UTF8Validator))
	return err == nil
}

func (r exportReader) text() io.Reader {
	if r.encoding != nil {
		return r.encoding.NewDecoder().Reader(r.fromStart())
	}
	const byteOrderMark = "\xef\xbb\xbf"
	text := bufio.NewReader(r.fromStart())
	if start, _ := text.Peek(len(byteOrderMark)); string(start) == byteOrderMark {
		_, _ = text.Discard(len(byteOrderMark))
	}
	return text
}

// A recordVisitor is given each record with the name of its list. It may keep the record.
type recordVisitor func(list string, record json.RawMessage) error

// each visits the records in the file's order, until a visit fails.
func (r exportReader) each(visit recordVisitor) error {
	pass := exportPass{budget: &io.LimitedReader{R: r.text(), N: maxExportRecord}, wasDecoded: r.encoding != nil}
	pass.decoder = json.NewDecoder(pass.budget)
	if start, _ := pass.decoder.Token(); start != json.Delim('{') {
		return errors.New("the file must be one JSON object")
	}
	version := 0
	for pass.decoder.More() {
		token, err := pass.decoder.Token()
		if err != nil {
			return pass.describe(err)
		}
		name := strings.ToLower(fmt.Sprint(token))
		switch name {
		case "version":
			if pass.decoder.Decode(&version) != nil {
				return errors.New("the file's version must be a whole number")
			}
			err = checkExportVersion(version)
		case groupList, consumerList:
			err = pass.readList(name, visit)
		default:
			err = fmt.Errorf("the file has the unknown field %.40q", name)
		}
		if err != nil {
			return err
		}
	}
	if _, err := pass.decoder.Token(); err != nil {
		return pass.describe(err)
	}
	if _, err := pass.decoder.Token(); !errors.Is(err, io.EOF) {
		return errors.New("the file must be one JSON object")
	}
	return checkExportVersion(version)
}

func checkExportVersion(version int) error {
	if version != exportVersion {
		return fmt.Errorf("the file has version %d, and this release reads version %d", version, exportVersion)
	}
	return nil
}

// An exportPass is one reading of an export.
type exportPass struct {
	decoder *json.Decoder
	// budget is renewed for each record, since the decoder would hold one of any length.
	budget *io.LimitedReader
	// wasDecoded is set if the file is not UTF-8.
	wasDecoded bool
}

func (p exportPass) readList(list string, visit recordVisitor) error {
	start, err := p.decoder.Token()
	if err != nil {
		return p.describe(err)
	}
	if start == nil {
		return nil
	}
	if start != json.Delim('[') {
		return fmt.Errorf("%s must be a list", list)
	}
	for number := 1; p.decoder.More(); number++ {
		record, err := p.readRecord()
		if err != nil {
			return fmt.Errorf("number %d of the %s: %w", number, list, err)
		}
		if err := visit(list, record); err != nil {
			return err
		}
	}
	if _, err := p.decoder.Token(); err != nil {
		return p.describe(err)
	}
	return nil
}

func (p exportPass) readRecord() (record json.RawMessage, _ error) {
	p.budget.N = maxExportRecord
	if err := p.decoder.Decode(&record); err != nil {
		return nil, p.describe(err)
	}
	// A decoder leaves this character for what it cannot read.
	if p.wasDecoded && bytes.ContainsRune(record, utf8.RuneError) {
		return nil, errors.New("it is damaged, or is not in the encoding that was given")
	}
	if !utf8.Valid(record) {
		return nil, errors.New("it is not UTF-8\nSave the file as UTF-8, or name its encoding, as in --encoding windows-1252")
	}
	return record, nil
}

func (p exportPass) describe(err error) error {
	if p.budget.N <= 0 {
		return errLongRecord
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("the file is cut short")
	}
	return fmt.Errorf("the file is not valid JSON: %w", err)
}
