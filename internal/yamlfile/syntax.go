package yamlfile

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v4"

	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// This file words the faults of a file that is not text, or is not YAML.

// indexNotText returns the offset of the first byte that is zero or not UTF-8, or else -1.
func indexNotText(text []byte) int {
	zero := bytes.IndexByte(text, 0)
	if zero >= 0 {
		text = text[:zero]
	}
	// Nearly every file is valid, and Valid is far quicker than the search.
	if utf8.Valid(text) {
		return zero
	}
	return usertext.IndexNotUTF8(text)
}

func encodingFault(file string, text []byte, offset int) Fault {
	line, column := locate(text, offset)
	return Fault{
		File:    file,
		Line:    line,
		Column:  column,
		Message: fmt.Sprintf("the byte 0x%02X is not UTF-8 text; save the file as UTF-8", text[offset]),
	}
}

// faultAtStart is for a fault that has no position of its own.
func faultAtStart(file, message string) Fault {
	return Fault{File: file, Line: 1, Column: 1, Message: message}
}

// locate returns the position of an offset. Both count from 1, and columns are characters.
func locate(text []byte, offset int) (line, column int) {
	before := text[:min(offset, len(text))]
	lineStart := bytes.LastIndexByte(before, '\n') + 1
	line = bytes.Count(before, []byte{'\n'}) + 1
	column = utf8.RuneCount(before[lineStart:]) + 1
	return line, column
}

// isSyntaxError tells a mistake at some line of the text from a failure to read the text,
// which is how the library sees the Budget's refusal.
func isSyntaxError(err error) bool {
	cause, ok := errors.AsType[*yaml.LoadError](err)
	return ok && cause.Mark.Line > 0 && cause.Stage != yaml.ReaderStage
}

// syntaxFault turns an error of the library's into a fault.
func syntaxFault(file string, text []byte, err error) Fault {
	cause, ok := errors.AsType[*yaml.LoadError](err)
	if !ok {
		return faultAtStart(file, "invalid YAML: "+err.Error())
	}
	line := cause.Mark.Line
	column := max(cause.Mark.Column, 1)
	if line == 0 {
		// Some of the library's errors have only an offset.
		line, column = locate(text, cause.Mark.Index)
	}
	return Fault{
		File:    file,
		Line:    line,
		Column:  column,
		Message: "invalid YAML: " + cause.Message + likelyCauseAt(text, line),
	}
}

// likelyCauseAt returns the likelyCause of a fault at a line, or "" if there is no such line.
func likelyCauseAt(text []byte, lineNumber int) string {
	var previous []byte
	number := 0
	for line := range bytes.SplitSeq(text, []byte{'\n'}) {
		number++
		if number == lineNumber {
			return likelyCause(string(line), string(previous))
		}
		previous = line
	}
	return ""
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
