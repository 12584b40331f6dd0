package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"

	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/consumerlist"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

// An importPlan is what a list would change, as the server found in a dry run.
type importPlan struct {
	// rows are those that change something. Removals come last, and have no line.
	rows []consumerlist.Row
	// results has one for each row. It is kept only for --dry-run, which prints them.
	results []adminapi.ChangeResult
	counts  importCounts
	// warnings has the first few of those that counts.Warnings counts, or in a dry run all.
	warnings []string
}

// maxImportWarnings is how many warnings an import prints, unless it is a dry run.
const maxImportWarnings = 20

// importCounts sum up an import. They are the last line of its JSON.
type importCounts struct {
	DryRun    bool `json:"dry_run"`
	Added     int  `json:"added"`
	Changed   int  `json:"changed"`
	Unchanged int  `json:"unchanged"`
	Removed   int  `json:"removed"`
	Expired   int  `json:"expired_overrides,omitempty"`
	Warnings  int  `json:"warnings,omitempty"`
}

// addRow counts a row of the file that the server would accept, and keeps it if it changes anything.
func (p *importPlan) addRow(row consumerlist.Row, result adminapi.ChangeResult) {
	p.counts.Expired += result.Expired
	for _, warning := range result.Warnings {
		p.counts.Warnings++
		if p.counts.DryRun || len(p.warnings) < maxImportWarnings {
			p.warnings = append(p.warnings, fmt.Sprintf("line %d: %s: %s", row.Line, forTerminal(row.ID), forTerminal(warning)))
		}
	}
	switch result.Outcome {
	case adminapi.Unchanged:
		p.counts.Unchanged++
	case adminapi.Added:
		p.counts.Added++
		p.keep(row, result)
	default:
		p.counts.Changed++
		p.keep(row, result)
	}
}

// addRemoval plans to delete a stored consumer.
func (p *importPlan) addRemoval(id string) {
	p.counts.Removed++
	change := adminapi.ConsumerChange{ID: id, Delete: true}
	p.keep(consumerlist.Row{ConsumerChange: change}, adminapi.ChangeResult{Outcome: adminapi.Deleted})
}

func (p *importPlan) keep(row consumerlist.Row, result adminapi.ChangeResult) {
	p.rows = append(p.rows, row)
	if p.counts.DryRun {
		p.results = append(p.results, result)
	}
}

var outcomeVerbs = map[adminapi.Outcome]string{
	adminapi.Added:   "add",
	adminapi.Changed: "change",
	adminapi.Deleted: "remove",
}

// print prints the counts, after a line for each change if this is a dry run. It leaves any
// error for w's Flush to report.
func (p *importPlan) print(w *bufio.Writer, pruned bool) {
	for i, result := range p.results {
		line := outcomeVerbs[result.Outcome] + " " + forTerminal(p.rows[i].ID)
		if result.Detail != "" {
			line += ": " + forTerminal(result.Detail)
		}
		fmt.Fprintln(w, line)
	}

	summary := fmt.Sprintf("%d added, %d changed, %d unchanged", p.counts.Added, p.counts.Changed, p.counts.Unchanged)
	if pruned {
		summary += fmt.Sprintf(", %d removed", p.counts.Removed)
	}
	if p.counts.DryRun {
		summary = "dry run, so nothing was written: " + summary
	}
	fmt.Fprintln(w, summary)
}

func (p *importPlan) printWarnings(w io.Writer) {
	for _, warning := range p.warnings {
		fmt.Fprintln(w, "warning:", warning)
	}
	if more := p.counts.Warnings - len(p.warnings); more > 0 {
		fmt.Fprintf(w, "and %s; before an import, --dry-run shows them all\n", count(more, "more warning"))
	}
}

// printJSON is like print, with an object on each line.
func (p *importPlan) printJSON(w *bufio.Writer) {
	type plannedChange struct {
		ID string `json:"id"`
		adminapi.ChangeResult
	}
	lines := json.NewEncoder(w)
	for i, result := range p.results {
		_ = lines.Encode(plannedChange{ID: p.rows[i].ID, ChangeResult: result})
	}
	_ = lines.Encode(p.counts)
}
