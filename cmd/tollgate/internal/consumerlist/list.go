// Package consumerlist reads and writes lists of consumers, as billing systems and
// spreadsheets have them.
//
// It is lenient about form: it finds the separator and the header itself, and passes over
// titles, empty rows and columns that it does not know. It is strict about meaning: a row
// that may be damaged, or can be read in two ways, is a Problem and is not guessed at.
// It talks to no server, so it cannot tell whether a plan or a group exists.
package consumerlist

import (
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"strings"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/sheet"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

// Options say what a CSV file cannot say of itself, and what to make of its rows. JSON
// takes only Plans.
type Options struct {
	// Limits are the names of the domain's limits, to which headings of overrides are matched.
	Limits []string
	// Headings has the file's own heading for a column, such as "Customer" for id.
	Headings map[string]string
	// Decimal is the mark in the file's amounts.
	Decimal sheet.Decimal
	// Plans translates the file's names for plans.
	Plans PlanNames
	// Where chooses rows. Values that are wanted in one column are alternatives, and all else must hold.
	Where []Condition
}

// A List is what was read of a file. All of it is held in memory.
type List struct {
	// Rows has each good consumer once, in the order of the file. Rows may share what their
	// pointers and maps refer to, so that must not be changed.
	Rows []Row
	// Problems has the bad rows, which are not in Rows.
	Problems []Problem
	// Ignored has the headings of columns that were not read.
	Ignored []string
	// LeftOut has the rows that Options.Where did not choose. Their other cells were not read.
	LeftOut LeftOut

	// plans is Options.Plans.
	plans PlanNames

	// indexByID finds a consumer in Rows.
	indexByID map[string]int
	// shared has a copy of each distinct change, without its id, under its JSON.
	shared map[string]adminapi.ConsumerChange
}

// A Row is a consumer of a list.
type Row struct {
	Line int
	adminapi.ConsumerChange
}

// A Problem is why a line cannot be imported.
type Problem struct {
	Line  int
	Cause string
}

// Read reads CSV, or JSON as tollgate consumer list writes it. It fails if it can make
// nothing of the file, and lists the rows that are bad.
func Read(text string, options Options) (*List, error) {
	if strings.TrimSpace(text) == "" {
		return nil, errors.New("the file is empty")
	}
	list := &List{
		plans:     options.Plans,
		indexByID: map[string]int{},
		shared:    map[string]adminapi.ConsumerChange{},
	}
	if looksLikeJSON(text) {
		if len(options.Where) > 0 {
			return nil, errors.New("--where chooses rows of CSV, and this file is JSON")
		}
		return list, list.readJSON(text)
	}
	return list, list.readCSV(text, options)
}

// looksLikeJSON reports whether a text starts with an object or an array of them, or is an
// empty array. A bracket alone is not enough, since the title of a CSV file may be in brackets.
func looksLikeJSON(text string) bool {
	rest := strings.TrimPrefix(strings.TrimSpace(text), "[")
	rest = strings.TrimSpace(rest)
	return strings.HasPrefix(rest, "{") || rest == "]"
}

// Has reports whether a consumer is among the list's Rows.
func (l *List) Has(id string) bool {
	_, found := l.indexByID[id]
	return found
}

// add takes a row that was read without an error. One that only repeats an earlier row is
// passed over, and one that contradicts it is a problem.
func (l *List) add(line int, change adminapi.ConsumerChange) {
	if change.ID == "" || len(change.ID) > policy.MaxIDLength {
		l.addProblem(line, fmt.Errorf("an id must be 1 to %d bytes, and this row's has %d", policy.MaxIDLength, len(change.ID)))
		return
	}
	if index, repeated := l.indexByID[change.ID]; repeated {
		earlier := l.Rows[index]
		if !reflect.DeepEqual(earlier.ConsumerChange, change) {
			l.addProblem(line, fmt.Errorf("%q is also on line %d, with other values", change.ID, earlier.Line))
		}
		return
	}
	l.indexByID[change.ID] = len(l.Rows)
	l.Rows = append(l.Rows, Row{Line: line, ConsumerChange: l.share(change)})
}

func (l *List) addProblem(line int, cause error) {
	l.Problems = append(l.Problems, Problem{Line: line, Cause: cause.Error()})
}

// share has rows that differ only in their ids use one copy of the rest, since a long
// list would otherwise be mostly that.
func (l *List) share(change adminapi.ConsumerChange) adminapi.ConsumerChange {
	// If all rows differ, the table saves nothing, so it must not grow with the list.
	const maxShared = 10_000

	id := change.ID
	change.ID = ""
	key, _ := json.Marshal(change) // strings and booleans cannot fail
	if first, ok := l.shared[string(key)]; ok {
		change = first
	} else if len(l.shared) < maxShared {
		l.shared[string(key)] = change
	}
	change.ID = id
	return change
}
