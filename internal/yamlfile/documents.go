// Package yamlfile reads YAML as people save it, keeping positions for faults
// and scalars as they were typed.
package yamlfile

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v4"
	"golang.org/x/text/encoding/unicode"
)

// MaxSize bounds a rule set in bytes, after aliases are expanded.
const MaxSize = 64 << 20

// maxNesting is in YAML collections. Each level of descriptors takes two.
const maxNesting = 256

// A Fault is something wrong at a place in a file.
type Fault struct {
	File         string
	Line, Column int // 0 if the source has no text
	Message      string
}

func (f Fault) Error() string {
	if f.Line == 0 {
		return f.File + ": " + f.Message
	}
	return fmt.Sprintf("%s:%d:%d: %s", f.File, f.Line, f.Column, f.Message)
}

// A Reader collects the faults of a set of files.
type Reader struct {
	// Lenient lets the last of a repeated key win, with a warning.
	Lenient          bool
	Faults, Warnings []error
	Purse

	tree
	reported map[Fault]bool
	size     int
}

// maxFaults bounds each list, since aliases can repeat a mistake without end.
const maxFaults = 1000

func (r *Reader) report(list *[]error, fault Fault) {
	if r.reported == nil {
		r.reported = map[Fault]bool{}
	}
	if len(*list) < maxFaults && !r.reported[fault] && r.Spend(len(fault.Message)) {
		r.reported[fault], *list = true, append(*list, fault)
	}
}

// Documents parses a file and returns at most limit of its documents, leaving
// out empty ones. It stops at the first that is not sound YAML.
func (r *Reader) Documents(file string, data []byte, limit int) []Value {
	const pieceSize = 16 << 10
	return r.documents(file, data, limit, pieceSize)
}

func (r *Reader) documents(file string, data []byte, limit, pieceSize int) (documents []Value) {
	if r.Err != nil || isUTF16(data) && !r.Spend(3*len(data)) {
		return nil
	}
	text, fault := decode(data)
	if fault != nil {
		fault.File = file
		r.report(&r.Faults, *fault)
		return nil
	}
	roots, err := r.compose(text, limit, pieceSize)
	r.margin = 0
	for _, root := range roots {
		document := r.Root(file, root.Node)
		if !r.admit(document, root.extent) {
			return documents
		}
		documents = append(documents, document)
	}
	cause, placed := errors.AsType[*yaml.LoadError](err)
	switch {
	case r.Err != nil && placed && cause.Mark.Line > 0 && cause.Stage != yaml.ReaderStage:
		r.Err = errors.Join(syntaxFault(file, text, err), r.Err)
	case r.Err != nil:
	case err != nil:
		r.report(&r.Faults, syntaxFault(file, text, err))
	case len(documents) == 0:
		r.report(&r.Faults, Fault{file, 1, 1, "the file is empty"})
	}
	return documents
}

// Root wraps a node that the Reader made.
func (r *Reader) Root(file string, node Node) Value {
	return Value{source: &source{r, file}, node: node, name: "a document"}
}

// Forget frees the documents, whose Values must not be used again.
func (r *Reader) Forget() { r.tree = tree{} }

func isUTF16(data []byte) bool {
	return len(data) >= 2 && (isLittleEndian(data) || data[0] == 0xFE && data[1] == 0xFF || data[0] == 0 && data[1] != 0)
}

func isLittleEndian(data []byte) bool {
	return data[0] == 0xFF && data[1] == 0xFE || data[0] != 0 && data[1] == 0
}

// decode returns the file as UTF-8 without a byte-order mark.
func decode(data []byte) ([]byte, *Fault) {
	if isUTF16(data) {
		// Malformed UTF-16 is replaced, not refused, so there is no error.
		data, _ = unicode.UTF16(unicode.Endianness(isLittleEndian(data)), unicode.UseBOM).NewDecoder().Bytes(data)
	}
	data = bytes.TrimPrefix(data, []byte("\uFEFF"))
	if utf8.Valid(data) && bytes.IndexByte(data, 0) < 0 {
		return data, nil
	}
	for i := 0; i < len(data); {
		r, size := utf8.DecodeRune(data[i:])
		if r == utf8.RuneError && size == 1 || r == 0 {
			line, column := locate(data, i)
			return nil, &Fault{"", line, column, fmt.Sprintf("the byte 0x%02X is not UTF-8 text; save the file as UTF-8", data[i])}
		}
		i += size
	}
	return data, nil
}

func locate(text []byte, offset int) (line, column int) {
	before := text[:min(offset, len(text))]
	return bytes.Count(before, []byte{'\n'}) + 1, utf8.RuneCount(before[bytes.LastIndexByte(before, '\n')+1:]) + 1
}

func syntaxFault(file string, text []byte, err error) Fault {
	fault := Fault{file, 1, 1, "invalid YAML: " + err.Error()}
	cause, ok := errors.AsType[*yaml.LoadError](err)
	if !ok {
		return fault
	}
	fault.Line, fault.Column, fault.Message = cause.Mark.Line, max(cause.Mark.Column, 1), "invalid YAML: "+cause.Message
	if fault.Line == 0 {
		fault.Line, fault.Column = locate(text, cause.Mark.Index)
	}
	var previous []byte
	number := 0
	for line := range bytes.SplitSeq(text, []byte{'\n'}) {
		if number++; number == fault.Line {
			fault.Message += likelyCause(string(line), string(previous))
			break
		}
		previous = line
	}
	return fault
}

// likelyCause names what pasting and editors bring in that is hard to see.
func likelyCause(line, previous string) string {
	switch {
	case strings.HasPrefix(strings.TrimLeft(line, " "), "\t"):
		return "; indent with spaces, not tabs"
	case strings.HasPrefix(line, "```"):
		return "; remove the Markdown fence"
	case strings.ContainsRune(previous+line, '\u00A0'):
		return "; there is a no-break space (U+00A0) on this line or the one before"
	}
	return ""
}

// admit checks a document against the bounds without expanding its aliases.
func (r *Reader) admit(root Value, extent extent) bool {
	r.size += extent.size
	switch {
	case extent.depth > maxNesting:
		root.Faultf("the YAML is nested past the limit of 64 levels of rules, or an alias holds itself")
	case r.size > MaxSize:
		root.Faultf("the rules exceed the limit of 64 MiB once aliases are expanded")
	default:
		return true
	}
	return false
}
