package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"time"

	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/sheet"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

// printNotes says what someone who invoices from a report must know, and its figures do not show.
func (f *reportFlags) printNotes(w io.Writer, report *usageReport) {
	f.noteRetention(w, report.Span)
	noteGaps(w, report.gaps)
	if end, ok := adminapi.ParseTime(f.to); ok && f.month != "" && end.After(time.Now()) {
		fmt.Fprintf(w, "note: %s is not over, so this is only its usage so far\n", f.month)
	}
	if end, ok := adminapi.ParseTime(f.cyclesEnding); ok && end.After(time.Now()) {
		fmt.Fprintf(w, "note: %s has not begun in UTC, so these cycles may not be over\n", f.cyclesEnding)
	}
	if report.columns == nil {
		fmt.Fprintln(w, "note: the server is of an earlier release, so this has no plans, groups or unsettled calls")
	}

	note := func(applies func(*adminapi.ConsumerTotals) bool, text string) {
		var ids []string
		for i := range report.rows {
			if applies(&report.rows[i]) {
				ids = append(ids, report.rows[i].ID)
			}
		}
		if len(ids) > 0 {
			fmt.Fprintf(w, "note: for %s, such as %s, %s\n", count(len(ids), "consumer"), idForTerminal(ids[len(ids)-1]), text)
		}
	}
	note(func(row *adminapi.ConsumerTotals) bool { return row.Assumed },
		"an earlier release counted usage with no plan or group, or the record could not be read, so that is shown under today's")
	note(func(row *adminapi.ConsumerTotals) bool { return row.CycleChanged },
		"the cycle changed, so part of the row's time is billed in another cycle")
	if !f.split && f.by != "group" {
		note(func(row *adminapi.ConsumerTotals) bool { return len(row.Parts) > 0 },
			"there was more than one plan or group; --split gives a row for each")
	}
}

func idForTerminal(id string) string { return cmp.Or(forTerminal(id), "(pooled ids)") }

func (f *reportFlags) printUsageReport(w io.Writer, report *usageReport) error {
	if f.by == "group" {
		return f.printGroups(w, report)
	}
	rows := report.rows
	if f.split {
		rows = splitRows(rows)
	}
	if f.asJSON {
		return printReportJSON(w, f, report, rows)
	}

	table := f.newTable(report, "id")
	if report.columns != nil {
		table.nameHeadings = []string{"plan", "group"}
	}
	for _, row := range rows {
		table.addRow(totalsRow{label: row.ID, Totals: row.Totals, names: []string{row.Plan, row.Group}, start: row.Start, end: row.End})
	}
	return f.printTable(w, report, table, idForTerminal)
}

func (f *reportFlags) printGroups(w io.Writer, report *usageReport) error {
	groups, err := sumByGroup(report.rows)
	if err != nil {
		return err
	}
	if f.asJSON {
		return printReportJSON(w, f, report, groups)
	}
	table := f.newTable(report, "group")
	for _, group := range groups {
		table.addRow(totalsRow{label: group.Group, Totals: group.Totals, start: group.Start, end: group.End})
	}
	return f.printTable(w, report, table, func(group string) string { return cmp.Or(forTerminal(group), "(no group)") })
}

func (f *reportFlags) newTable(report *usageReport, heading string) *totalsTable {
	return &totalsTable{heading: heading, fromRules: report.columns, hasCycles: f.cyclesEnding != ""}
}

func (f *reportFlags) printTable(w io.Writer, report *usageReport, table *totalsTable, formatLabel func(string) string) error {
	if f.asCSV {
		// Callers choose their ids, and a spreadsheet must not run one as a formula.
		return table.writeCSV(w, sheet.Text)
	}
	if f.cyclesEnding != "" {
		fmt.Fprintf(w, "Cycles that end on %s\n\n", f.cyclesEnding)
	} else {
		fmt.Fprintf(w, "From %s until %s\n\n", report.From.Format(time.RFC3339), report.To.Format(time.RFC3339))
	}
	return table.writeText(w, formatLabel)
}

func printReportJSON[Row adminapi.ConsumerTotals | groupTotals](w io.Writer, f *reportFlags, report *usageReport, rows []Row) error {
	whole := struct {
		*adminapi.Span
		CyclesEnding string         `json:"cycles_ending,omitempty"`
		Items        []Row          `json:"items"`
		Columns      []string       `json:"columns,omitzero"`
		Gaps         []adminapi.Gap `json:"gaps,omitempty"`
	}{CyclesEnding: f.cyclesEnding, Items: rows, Columns: report.columns, Gaps: report.gaps}
	// Each row of a report by cycles has its own time.
	if f.cyclesEnding == "" {
		whole.Span = &report.Span
	}
	return json.NewEncoder(w).Encode(whole)
}
