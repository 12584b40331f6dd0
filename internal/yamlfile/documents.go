// Package yamlfile reads YAML as people save it, keeping positions for faults
// and scalars as they were typed.
//
// A Reader turns files into Values. Reading a Value never fails: a mistake is noted in the
// Reader with its line and column, and reading goes on, so one load finds all its faults.
//
// Rules are reloaded in the process that is answering calls, so a load must not exhaust its
// memory. The YAML library is shown a long file in pieces (piece.go), its nodes are copied
// into a far smaller form (compose.go, tree.go), and each step asks a Budget first
// (budget.go). Aliases are shared and not expanded, and a set of files is refused if
// expanding them would pass MaxSize. The price is that comments and tags are not kept.
package yamlfile

import (
	"errors"
	"fmt"

	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// MaxSize bounds a rule set in bytes, after aliases are expanded.
const MaxSize = 64 << 20

// maxNesting bounds the depth of lists and maps. Each level of descriptors takes one of each,
// and the rest is for what the last level holds.
const maxNesting = 2*1024 + 256

// A Fault is something wrong at a position in a file.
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

// A Reader holds the documents of a set of files, and collects what is wrong with them. Its
// zero value is ready to use, with no bound on memory. It is for one goroutine.
//
// Once the Budget has refused, lists and maps read as empty and no further fault is kept.
// So Err must be looked at first: Faults is then incomplete, and no value can be trusted.
type Reader struct {
	// Lenient lets the last of a repeated key win, with a warning.
	Lenient bool
	// Faults are the reasons to refuse the files, each once and in the order found.
	Faults []error
	// Warnings are like Faults, but are no reason to refuse the files.
	Warnings []error
	Spending

	tree
	reported map[Fault]bool
	// expandedSize is that of all documents so far, to be held against MaxSize.
	expandedSize int
}

// maxFaults bounds each list, since aliases can repeat a mistake without end.
const maxFaults = 1000

// report adds a fault to Faults or Warnings, unless it is a repeat or there is no room.
func (r *Reader) report(list *[]error, fault Fault) {
	if r.reported == nil {
		r.reported = map[Fault]bool{}
	}
	if len(*list) >= maxFaults || r.reported[fault] {
		return
	}
	if !r.Spend(len(fault.Message)) {
		return
	}
	r.reported[fault] = true
	*list = append(*list, fault)
}

// Documents parses a file and returns at most limit of its documents, leaving
// out empty ones. It stops at the first that is not sound YAML.
func (r *Reader) Documents(file string, data []byte, limit int) []Value {
	const pieceSize = 16 << 10
	return r.documents(file, data, limit, pieceSize)
}

func (r *Reader) documents(file string, data []byte, limit, pieceSize int) (documents []Value) {
	text, ok := r.decode(file, data)
	if !ok {
		return nil
	}
	roots, err := r.compose(text, limit, pieceSize)
	// The margin was for the library's buffers, and the library is done.
	r.margin = 0

	for _, root := range roots {
		document := r.Root(file, root.Node)
		if !r.admit(document, root.extent) {
			return documents
		}
		documents = append(documents, document)
	}

	switch {
	case r.Err != nil:
		// No fault can be reported after a refusal, so a syntax error goes with the refusal.
		if isSyntaxError(err) {
			r.Err = errors.Join(syntaxFault(file, text, err), r.Err)
		}
	case err != nil:
		r.report(&r.Faults, syntaxFault(file, text, err))
	case len(documents) == 0:
		r.report(&r.Faults, faultAtStart(file, "the file is empty"))
	}
	return documents
}

// decode returns a file as UTF-8 without a byte-order mark. It is not ok if the file is
// not text, which it reports, or if the Budget has refused.
func (r *Reader) decode(file string, data []byte) (text []byte, ok bool) {
	const utf16CostPerByte = 3
	if r.Err != nil {
		return nil, false
	}
	if usertext.IsUTF16(data) {
		// Any other file is used as it is, without a copy.
		if !r.Spend(utf16CostPerByte * len(data)) {
			return nil, false
		}
	}
	text = usertext.Decode(data)
	if offset := indexNotText(text); offset >= 0 {
		r.report(&r.Faults, encodingFault(file, text, offset))
		return nil, false
	}
	return text, true
}

// admit checks a document against the bounds without expanding its aliases.
func (r *Reader) admit(root Value, extent extent) bool {
	r.expandedSize += extent.size
	if extent.depth > maxNesting {
		root.Faultf("the YAML is nested past the limit of 1024 levels of rules, or an alias holds itself")
		return false
	}
	if r.expandedSize > MaxSize {
		root.Faultf("the rules exceed the limit of 64 MiB once aliases are expanded")
		return false
	}
	return true
}

// Root returns a node that the Reader made as a document. Its faults will name the file.
func (r *Reader) Root(file string, node Node) Value {
	return Value{
		source: &source{Reader: r, file: file},
		node:   node,
		name:   "a document",
	}
}

// Forget frees the documents, whose Values must not be used again.
func (r *Reader) Forget() { r.tree = tree{} }
