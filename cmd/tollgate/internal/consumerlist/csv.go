package consumerlist

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/sheet"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/override"
)

// readCSV reads the rows below the header. It fails only if there is no usable header.
func (l *List) readCSV(text string, options Options) error {
	h, err := findHeader(text, options)
	if err != nil {
		return err
	}
	l.Ignored = h.ignored()

	// Where the comma is the decimal mark, spreadsheets use another separator.
	if options.Decimal == sheet.UnknownMark && h.separator == ',' {
		options.Decimal = sheet.LikelyPoint
	}
	// Growing the list row by row would leave several times its size behind as garbage.
	l.Rows = make([]Row, 0, strings.Count(text, "\n"))

	// Notes under a table are set off from it by an empty row. There may be several of
	// them, so only a row that reads as a consumer ends the suspicion.
	afterGap := false
	for row := range sheet.Rows(text, h.separator) {
		if row.Line <= h.Line || h.isRepeatedBy(row) {
			continue
		}
		if row.IsEmpty() {
			afterGap = true
			continue
		}
		if err := h.checkShape(row, afterGap); err != nil {
			l.addProblem(row.Line, err)
			continue
		}
		// This comes after the shape, since a cell in the wrong column would leave its row out.
		if cause := h.whyLeftOut(row); cause != "" {
			l.LeftOut.add(cause)
			continue
		}
		change, err := h.read(row, options)
		if err != nil {
			l.addProblem(row.Line, err)
			continue
		}
		l.add(row.Line, change)
		afterGap = false
	}
	return nil
}

// isRepeatedBy reports whether a row is the header again, as in files that were joined or
// were printed in pages. If id is the only known column, the row may be a consumer called id.
func (h *header) isRepeatedBy(row sheet.Row) bool {
	sameText := func(a, b sheet.Cell) bool { return a.String() == b.String() }
	return h.hasMoreThanID() && slices.EqualFunc(h.Cells, row.Cells, sameText)
}

// checkShape refuses a row that may not be a consumer, or whose cells may be in the wrong columns.
func (h *header) checkShape(row sheet.Row, afterGap bool) error {
	if row.Err != nil {
		return row.Err
	}

	// Spreadsheets both add and drop empty cells at the end of a row, so another width than
	// the header's is not a fault in itself.
	width := len(h.columns)
	have := len(row.Cells)
	switch {
	case have > width && countFilled(row.Cells[width:]) > 0:
		return fmt.Errorf("it has %d cells and the header has %d; a cell with %q in it needs quotes", have, width, h.separator)
	case have < width && have == 1:
		return fmt.Errorf("it has 1 cell and the header has %d; if %.80q is a note, remove it", width, row.Cells[0])
	case have < width && !row.Ended:
		return fmt.Errorf("it has %d cells and the header has %d, and no line break; the file may be cut short", have, width)
	}

	idIndex := slices.Index(h.columns, idColumn)
	if idIndex >= have {
		return errors.New("it has no id")
	}
	id := row.Cells[idIndex]

	// A note is taken to be three words or more, with nothing beside them, below an empty row.
	isAloneAfterGap := afterGap && width > 1 && countFilled(row.Cells) == 1
	isNote := isAloneAfterGap && strings.Count(id.String(), " ") > 1
	if id.IsTotal() || isNote {
		return fmt.Errorf("%.80q looks like a total or a note; remove the row, or if it is an id write it as =%.80q", id, id)
	}
	return nil
}

func countFilled(cells []sheet.Cell) int {
	filled := 0
	for _, cell := range cells {
		if cell.String() != "" {
			filled++
		}
	}
	return filled
}

// read returns the change that a row asks for. Its error names every bad cell.
func (h *header) read(row sheet.Row, options Options) (adminapi.ConsumerChange, error) {
	var change adminapi.ConsumerChange
	var causes []string
	for i, column := range h.columns {
		if column == "" {
			continue
		}
		if err := readCell(&change, column, cellAt(row, i), options); err != nil {
			causes = append(causes, column+": "+err.Error())
		}
	}
	if causes != nil {
		return change, errors.New(strings.Join(causes, "; "))
	}
	return change, nil
}

// cellAt takes the cells that a row leaves off its end as empty, as spreadsheets mean them.
func cellAt(row sheet.Row, index int) sheet.Cell {
	if index >= len(row.Cells) {
		return sheet.Cell{}
	}
	return row.Cells[index]
}

// readPlan returns the plan that a cell stands for.
func readPlan(cell sheet.Cell, plans PlanNames) (string, error) {
	// A text that is mapped was meant, even if it looks like a damaged name, as 2.0 does.
	if plan, isMapped := plans.find(cell.String()); isMapped {
		return plan, nil
	}
	name, err := cell.Name()
	if plan, isMapped := plans.find(name); isMapped && err == nil {
		return plan, nil
	}
	return name, err
}

// readCell sets one part of a change. An empty cell sets it too, which clears that part of
// the consumer. Only a part that has no column is left as it is.
func readCell(change *adminapi.ConsumerChange, column string, cell sheet.Cell, options Options) error {
	if limit, ok := strings.CutPrefix(column, overridePrefix); ok {
		text, err := readOverrides(limit, cell, options.Decimal)
		if change.Overrides == nil {
			change.Overrides = map[string]string{}
		}
		change.Overrides[limit] = text
		return err
	}

	if column == cycleDayColumn {
		text, err := options.Decimal.Number(cell.String())
		if err != nil {
			return err
		}
		day, err := ParseCycleDay(text)
		change.CycleDay = &day
		return err
	}

	if column == planColumn {
		plan, err := readPlan(cell, options.Plans)
		change.Plan = &plan
		return err
	}

	name, err := cell.Name()
	switch column {
	case idColumn:
		change.ID = name
	case groupColumn:
		change.Group = new(name)
	}
	return err
}

// ParseCycleDay reads a day of the month. It returns 0 for none, which is written as "" or 0.
func ParseCycleDay(text string) (int, error) {
	if text == "" {
		return 0, nil
	}
	// A spreadsheet may show a whole number with decimal places.
	amount, err := config.ParseAmount(text)
	if err != nil || amount%config.One != 0 || amount > policy.MaxCycleDay*config.One {
		return 0, fmt.Errorf("%.40q is not a day from 1 to %d", text, policy.MaxCycleDay)
	}
	return int(amount / config.One), nil
}

// readOverrides returns a cell's overrides in their standard spelling, so that rows that
// mean the same compare equal.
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
