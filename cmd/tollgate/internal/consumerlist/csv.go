package consumerlist

import (
	"bufio"
	"errors"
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

// WriteCSV writes consumers as Read reads them, with a column for each limit that any overrides.
func WriteCSV(w io.Writer, records []adminapi.Record) error {
	overridden, ascii := map[string]bool{}, true
	for _, record := range records {
		all := override.Join(record.Overrides, record.Special)
		for _, o := range all {
			overridden[o.Limit] = true
		}
		ascii = ascii && !strings.ContainsFunc(record.ID+record.Plan+record.Group+all.String(), func(r rune) bool { return r > unicode.MaxASCII })
	}
	out, limits := bufio.NewWriter(w), slices.Sorted(maps.Keys(overridden))
	if !ascii {
		_, _ = out.WriteString("\uFEFF") // without which Excel reads the file in a legacy code page
	}
	write := func(cells []string) {
		for i := range cells {
			cells[i] = sheet.Quote(cells[i])
		}
		fmt.Fprintln(out, strings.Join(cells, ","))
	}
	cells := []string{idColumn, planColumn, groupColumn}
	for _, limit := range limits {
		cells = append(cells, overridePrefix+limit)
	}
	write(cells)
	for _, record := range records {
		cells = append(cells[:0], sheet.Text(record.ID), sheet.Text(record.Plan), sheet.Text(record.Group))
		all := override.Join(record.Overrides, record.Special)
		for _, limit := range limits {
			cells = append(cells, all.Text(limit))
		}
		write(cells)
	}
	return out.Flush()
}

func (l *List) readCSV(text string, options Options) error {
	h, err := findHeader(text, options)
	if err != nil {
		return err
	}
	for i, column := range h.columns {
		if column == "" && h.Cells[i].String() != "" {
			l.Ignored = append(l.Ignored, h.Cells[i].String())
		}
	}
	// Where the comma is the decimal mark, spreadsheets use another separator.
	if options.Decimal == sheet.UnknownMark && h.separator == ',' {
		options.Decimal = sheet.LikelyPoint
	}
	// Growing it row by row would leave several times its size behind.
	l.Rows = make([]Row, 0, strings.Count(text, "\n"))
	afterGap := false
	for row := range sheet.Rows(text, h.separator) {
		if row.Line <= h.Line || h.isRepeatedBy(row) {
			continue
		}
		if row.IsEmpty() {
			afterGap = true
			continue
		}
		var change adminapi.ConsumerChange
		err := h.checkShape(row, afterGap)
		if err == nil {
			change, err = h.read(row, options.Decimal)
		}
		l.add(row.Line, change, err)
		afterGap = afterGap && err != nil
	}
	return nil
}

// isRepeatedBy is for files that were joined, or printed in pages.
func (h *header) isRepeatedBy(row sheet.Row) bool {
	return h.known > 1 && slices.EqualFunc(h.Cells, row.Cells, func(a, b sheet.Cell) bool { return a.String() == b.String() })
}

// checkShape refuses a row that may not be a consumer, or whose cells may be in the wrong columns.
func (h *header) checkShape(row sheet.Row, afterGap bool) error {
	filled := func(cells []sheet.Cell) (count int) {
		for _, cell := range cells {
			if cell.String() != "" {
				count++
			}
		}
		return count
	}
	width, id := len(h.columns), slices.Index(h.columns, idColumn)
	switch have := len(row.Cells); {
	case row.Err != nil:
		return row.Err
	case have > width && filled(row.Cells[width:]) > 0:
		return fmt.Errorf("it has %d cells and the header has %d; a cell with %q in it needs quotes", have, width, h.separator)
	case have < width && have == 1:
		return fmt.Errorf("it has 1 cell and the header has %d; if %.80q is a note, remove it", width, row.Cells[0])
	case have < width && !row.Ended:
		return fmt.Errorf("it has %d cells and the header has %d, and no line break; the file may be cut short", have, width)
	case id >= have:
		return errors.New("it has no id")
	case row.Cells[id].IsTotal(), afterGap && width > 1 && filled(row.Cells) == 1 && strings.Count(row.Cells[id].String(), " ") > 1:
		return fmt.Errorf("%.80q looks like a total or a note; remove the row, or if it is an id write it as =%.80q", row.Cells[id], row.Cells[id])
	}
	return nil
}

// read takes cells that a row leaves off its end to be empty, as spreadsheets mean them.
func (h *header) read(row sheet.Row, decimal sheet.Decimal) (change adminapi.ConsumerChange, _ error) {
	var causes []string
	for i, column := range h.columns {
		var cell sheet.Cell
		if i < len(row.Cells) {
			cell = row.Cells[i]
		}
		var err error
		switch column {
		case "":
		case idColumn:
			change.ID, err = cell.Name()
		case planColumn:
			change.Plan = new(string)
			*change.Plan, err = cell.Name()
		case groupColumn:
			change.Group = new(string)
			*change.Group, err = cell.Name()
		default:
			if change.Overrides == nil {
				change.Overrides = map[string]string{}
			}
			limit := column[len(overridePrefix):]
			change.Overrides[limit], err = readOverrides(limit, cell, decimal)
		}
		if err != nil {
			causes = append(causes, column+": "+err.Error())
		}
	}
	if causes != nil {
		return change, errors.New(strings.Join(causes, "; "))
	}
	return change, nil
}

func readOverrides(limit string, cell sheet.Cell, decimal sheet.Decimal) (string, error) {
	text, err := decimal.Number(cell.String())
	if err != nil {
		return "", err
	}
	list, err := override.Parse(limit, text)
	if err != nil {
		return "", fmt.Errorf("%.80q: %w", cell, err)
	}
	return list.Text(limit), nil
}
