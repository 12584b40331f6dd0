package consumerlist

import (
	"bufio"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"unicode"

	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/sheet"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/override"
)

// WriteCSV writes consumers as Read reads them. It has a column for each limit that any of
// them overrides, and one for the cycle day if any has one.
func WriteCSV(w io.Writer, records []adminapi.Record) error {
	// The buffer keeps the first error in writing, and Flush returns it.
	out := bufio.NewWriter(w)
	if slices.ContainsFunc(records, isBeyondASCII) {
		// Without a byte-order mark, Excel reads the file in a legacy code page.
		_, _ = out.WriteString("\uFEFF")
	}

	limits := overriddenLimits(records)
	cells := []string{idColumn, planColumn, groupColumn}
	hasCycles := slices.ContainsFunc(records, func(record adminapi.Record) bool { return record.CycleDay != 0 })
	if hasCycles {
		cells = append(cells, cycleDayColumn)
	}
	for _, limit := range limits {
		cells = append(cells, overridePrefix+limit)
	}
	writeRow(out, cells)

	for _, record := range records {
		cells = append(cells[:0], sheet.Text(record.ID), sheet.Text(record.Plan), sheet.Text(record.Group))
		if hasCycles {
			cells = append(cells, adminapi.CycleDayText(record.CycleDay))
		}
		overrides := override.Join(record.Overrides, record.Special)
		for _, limit := range limits {
			cells = append(cells, overrides.Text(limit))
		}
		writeRow(out, cells)
	}
	return out.Flush()
}

func isBeyondASCII(record adminapi.Record) bool {
	overrides := override.Join(record.Overrides, record.Special)
	text := record.ID + record.Plan + record.Group + overrides.String()
	return strings.ContainsFunc(text, func(r rune) bool { return r > unicode.MaxASCII })
}

// overriddenLimits returns the names of the limits that any record overrides, in order.
func overriddenLimits(records []adminapi.Record) []string {
	overridden := map[string]bool{}
	for _, record := range records {
		for limit := range record.Overrides {
			overridden[limit] = true
		}
		for _, special := range record.Special {
			overridden[special.Limit] = true
		}
	}
	return slices.Sorted(maps.Keys(overridden))
}

// writeRow overwrites the cells with their quoted forms.
func writeRow(w io.Writer, cells []string) {
	for i := range cells {
		cells[i] = sheet.Quote(cells[i])
	}
	fmt.Fprintln(w, strings.Join(cells, ","))
}
