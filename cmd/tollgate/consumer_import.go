package main

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/consumerlist"
	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/sheet"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

// An import starts again if Redis loses what it has written, this many times in all.
const maxImportStarts = 3

// A consumerImport checks a whole list and then writes it, both in steps.
type consumerImport struct {
	*records
	file          input
	columns       []string
	decimal       string
	dryRun, prune bool
	sender        changeSender
}

func (r *records) newImport() *cobra.Command {
	c := &consumerImport{records: r}
	cmd := &cobra.Command{
		Use: "import DOMAIN FILE", Short: "Add and change the consumers of a CSV file; none if any row is bad", Args: needs(2, 2),
		Long: `Add and change the consumers of a file, or of standard input if FILE is -.

The file is CSV with the columns id, plan, group and override.LIMIT, of which only id
is needed, or the output of consumer list --json. An empty cell clears that part of
the consumer, and a column that is missing leaves it as it is.`,
		Example: "  tollgate consumer import maps customers.csv --dry-run\n  tollgate consumer import maps customers.csv --prune --column 'id=Customer number'",
		RunE:    c.run,
	}
	f := cmd.Flags()
	f.BoolVar(&c.dryRun, "dry-run", false, "show what would change, and write nothing")
	f.BoolVar(&c.prune, "prune", false, "remove the domain's consumers that are not in the file")
	f.StringArrayVar(&c.columns, "column", nil, "`NAME=HEADING` reads the file's column HEADING as id, plan, group or override.LIMIT")
	f.StringVar(&c.decimal, "decimal", "", "the file's decimal `mark`, point or comma, for amounts such as 1,500")
	f.BoolVar(&c.sender.unchecked, "unchecked", false, "accept plans, limits and groups that do not exist")
	f.DurationVar(&c.sender.patience, "retry-for", adminapi.ImportPatience, "how long to wait for the server or Redis if it fails part of the way")
	c.file.addFlags(f)
	return cmd
}

func (c *consumerImport) run(cmd *cobra.Command, args []string) error {
	c.sender.client, c.sender.path, c.sender.progress = &c.client, c.collection(args[0]), cmd.ErrOrStderr()
	list, err := c.readList(cmd, args[0], args[1])
	if err != nil {
		return err
	}
	if len(list.Ignored) > 0 {
		fmt.Fprintf(cmd.ErrOrStderr(), "ignoring %s: %s\n", count(len(list.Ignored), "column"), plain(strings.Join(list.Ignored, ", ")))
	}
	for start := 1; ; start++ {
		plan, err := c.check(list)
		if err != nil && start == 1 {
			return fmt.Errorf("%w\nnothing was imported", err)
		} else if err != nil {
			return fmt.Errorf("%w\nRedis lost some of what this import wrote; run it again", err)
		}
		if !c.dryRun {
			err = c.sender.write(plan.rows)
		}
		if err == nil {
			return c.report(cmd, plan)
		}
		if !errors.Is(err, errRewound) {
			return err
		} else if start == maxImportStarts {
			return fmt.Errorf("%w, %d times over; run it again once Redis is steady", err, start)
		}
		fmt.Fprintf(cmd.ErrOrStderr(), "%v; starting again\n", err)
	}
}

func (c *consumerImport) readList(cmd *cobra.Command, domain, path string) (*consumerlist.List, error) {
	decimal, known := map[string]sheet.Decimal{"": sheet.UnknownMark, "point": sheet.Point, "comma": sheet.Comma}[c.decimal]
	if !known {
		return nil, errors.New("--decimal is point or comma")
	}
	options := consumerlist.Options{Decimal: decimal, Headings: map[string]string{}}
	for _, column := range c.columns {
		name, heading, _ := strings.Cut(column, "=")
		if !consumerlist.IsColumn(name) || heading == "" {
			return nil, fmt.Errorf("--column %s: write NAME=HEADING, where the name is id, plan, group or override.LIMIT", column)
		}
		options.Headings[name] = heading
	}
	text, err := c.file.read(cmd, path)
	if err != nil {
		return nil, err
	}
	if options.Limits, err = c.limitsOf(domain); err != nil && (!c.sender.unchecked || !isRefusal(err, http.StatusNotFound)) {
		return nil, err
	}
	list, err := consumerlist.Read(string(text), options)
	if err == nil && c.prune && len(list.Rows)+len(list.Problems) == 0 {
		err = errors.New("the file has no consumers, so --prune would remove them all")
	}
	if err != nil {
		return nil, fmt.Errorf("nothing was imported: %w", err)
	}
	return list, nil
}

func (c *consumerImport) limitsOf(domain string) (names []string, err error) {
	type plan struct{ Limits []struct{ Name string } }
	err = eachItem(&c.sender, "/v1/domains/"+segment(domain)+"/plans", func(p plan) {
		for _, limit := range p.Limits {
			names = append(names, limit.Name)
		}
	})
	slices.Sort(names)
	return slices.Compact(names), err
}

// An importPlan is what a list would change.
type importPlan struct {
	rows    []consumerlist.Row // those that change something; removals come last, and have no line
	results []adminapi.ChangeResult
	counts  importCounts
}

type importCounts struct {
	DryRun    bool `json:"dry_run"`
	Added     int  `json:"added"`
	Changed   int  `json:"changed"`
	Unchanged int  `json:"unchanged"`
	Removed   int  `json:"removed"`
	Expired   int  `json:"expired_overrides,omitempty"`
}

func (c *consumerImport) check(list *consumerlist.List) (*importPlan, error) {
	plan, problems := &importPlan{rows: make([]consumerlist.Row, 0, len(list.Rows)), counts: importCounts{DryRun: c.dryRun}}, slices.Clone(list.Problems)
	err := c.sender.check(list.Rows, func(row consumerlist.Row, result adminapi.ChangeResult) {
		switch plan.counts.Expired += result.Expired; result.Outcome {
		case adminapi.Refused:
			problems = append(problems, consumerlist.Problem{Line: row.Line, Cause: result.Detail})
		case adminapi.Unchanged:
			plan.counts.Unchanged++
		case adminapi.Added:
			plan.counts.Added++
			plan.add(row, result)
		default:
			plan.counts.Changed++
			plan.add(row, result)
		}
	})
	if err != nil {
		return nil, err
	}
	if len(problems) > 0 {
		return nil, describeProblems(problems)
	}
	if c.prune {
		err = eachItem(&c.sender, c.sender.path, func(stored struct{ ID string }) {
			if !list.Has(stored.ID) {
				plan.counts.Removed++
				plan.add(consumerlist.Row{ConsumerChange: adminapi.ConsumerChange{ID: stored.ID, Delete: true}}, adminapi.ChangeResult{Outcome: adminapi.Deleted})
			}
		})
	}
	return plan, err
}

func (p *importPlan) add(row consumerlist.Row, result adminapi.ChangeResult) {
	if p.rows = append(p.rows, row); p.counts.DryRun {
		p.results = append(p.results, result)
	}
}

func describeProblems(problems []consumerlist.Problem) error {
	slices.SortStableFunc(problems, func(a, b consumerlist.Problem) int { return cmp.Compare(a.Line, b.Line) })
	var text strings.Builder
	for _, problem := range problems {
		fmt.Fprintf(&text, "line %d: %s\n", problem.Line, plain(problem.Cause))
	}
	return errors.New(text.String() + count(len(problems), "bad row"))
}

func (c *consumerImport) report(cmd *cobra.Command, plan *importPlan) error {
	out := bufio.NewWriter(cmd.OutOrStdout())
	if c.asJSON {
		plan.printJSON(out)
	} else {
		plan.print(out, c.prune)
	}
	if err := out.Flush(); err != nil {
		return err
	}
	if expired := plan.counts.Expired; expired > 0 {
		fmt.Fprintf(cmd.ErrOrStderr(), "left out %s that had expired already\n", count(expired, "override"))
	}
	if c.sender.policyLost {
		fmt.Fprintln(cmd.ErrOrStderr(), "Redis has lost records. Once every domain's are back, run tollgate policy accept-loss")
	}
	return nil
}

func (p *importPlan) print(w io.Writer, pruned bool) {
	verbs := map[adminapi.Outcome]string{adminapi.Added: "add", adminapi.Changed: "change", adminapi.Deleted: "remove"}
	for i, result := range p.results {
		line := verbs[result.Outcome] + " " + plain(p.rows[i].ID)
		if result.Detail != "" {
			line += ": " + plain(result.Detail)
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

// printJSON leaves any error for w's Flush to report.
func (p *importPlan) printJSON(w io.Writer) {
	lines := json.NewEncoder(w)
	for i, result := range p.results {
		_ = lines.Encode(struct {
			ID string `json:"id"`
			adminapi.ChangeResult
		}{p.rows[i].ID, result})
	}
	_ = lines.Encode(p.counts)
}
