// Package consumerlist reads and writes lists of consumers, as billing systems and
// spreadsheets have them.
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

// Options say what a file cannot.
type Options struct {
	Limits   []string          // the domain's, to which headings are matched
	Headings map[string]string // the file's own heading for a column, such as "Customer" for id
	Decimal  sheet.Decimal
}

// A List is what was read of a file.
type List struct {
	Rows     []Row
	Problems []Problem
	Ignored  []string // the headings of columns that were not read
	places   map[string]int
	alike    map[string]adminapi.ConsumerChange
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
	list := &List{places: map[string]int{}, alike: map[string]adminapi.ConsumerChange{}}
	start := strings.TrimSpace(text)
	if start == "" {
		return nil, errors.New("the file is empty")
	}
	// A title may be in brackets too.
	if rest := strings.TrimSpace(strings.TrimPrefix(start, "[")); strings.HasPrefix(rest, "{") || rest == "]" {
		return list, list.readJSON(text)
	}
	return list, list.readCSV(text, options)
}

// Has reports whether the list names a consumer.
func (l *List) Has(id string) bool {
	_, found := l.places[id]
	return found
}

// add passes over a row that only repeats an earlier one.
func (l *List) add(line int, change adminapi.ConsumerChange, err error) {
	if err == nil && (change.ID == "" || len(change.ID) > policy.MaxIDLength) {
		err = fmt.Errorf("an id must be 1 to %d bytes, and this row's has %d", policy.MaxIDLength, len(change.ID))
	}
	switch place, repeated := l.places[change.ID]; {
	case err != nil:
		l.Problems = append(l.Problems, Problem{line, err.Error()})
	case !repeated:
		l.places[change.ID], l.Rows = len(l.Rows), append(l.Rows, Row{line, l.share(change)})
	case !reflect.DeepEqual(l.Rows[place].ConsumerChange, change):
		l.Problems = append(l.Problems, Problem{line, fmt.Sprintf("%q is also on line %d, with other values", change.ID, l.Rows[place].Line)})
	}
}

// share has rows that differ only in their ids use one copy of the rest, since a long
// list would otherwise be mostly that.
func (l *List) share(change adminapi.ConsumerChange) adminapi.ConsumerChange {
	const maxKinds = 10_000
	id := change.ID
	change.ID = ""
	kind, _ := json.Marshal(change) // it is all text
	if first, ok := l.alike[string(kind)]; ok {
		change = first
	} else if len(l.alike) < maxKinds {
		l.alike[string(kind)] = change
	}
	change.ID = id
	return change
}
