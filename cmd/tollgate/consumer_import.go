package main

import (
	"bufio"
	"cmp"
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

// maxImportAttempts bounds how often an import starts, if Redis keeps losing what it writes.
const maxImportAttempts = 3

// A consumerImport holds the flags of consumer import.
//
// It has the server check the whole list before it writes any of it, so a bad row leaves
// nothing half done. It then writes only the rows that change something. Nothing is locked
// in between, and the counts that it prints are those of the check.
type consumerImport struct {
	*records
	file     input
	columns  []string // each --column, as NAME=HEADING
	plans    []string // each --map
	where    []string // each --where
	decimal  string
	dryRun   bool
	prune    bool
	maxPrune pruneBound
	sender   changeSender
}

func (r *records) newImport() *cobra.Command {
	c := &consumerImport{records: r}
	cmd := &cobra.Command{
		Use:   "import DOMAIN FILE",
		Short: "Add and change the consumers of a CSV file; none if any row is bad",
		Long: `Add and change the consumers of a file, or of standard input if FILE is -.

The file is CSV with the columns id, plan, group, cycle_day and override.LIMIT, of which
only id is needed, or the output of consumer list --json. An empty cell clears that part
of the consumer, and a column that is missing leaves it as it is.`,
		Example: `  tollgate consumer import maps customers.csv --dry-run
  tollgate consumer import maps customers.csv --prune --column 'id=Customer number'
  tollgate consumer import maps billing.csv --map 'Pro Monthly=pro' --where status=active --prune --max-prune 50`,
		Args: needs(2, 2),
		RunE: c.run,
	}
	f := cmd.Flags()
	f.BoolVar(&c.dryRun, "dry-run", false, "show what would change, and write nothing")
	f.BoolVar(&c.prune, "prune", false, "remove the domain's consumers that are not in the file")
	f.Var(&c.maxPrune, "max-prune", "write nothing if --prune would remove more than `N` consumers")
	f.StringArrayVar(&c.plans, "map", nil, "`NAME=PLAN` reads the file's plan NAME as PLAN; may be repeated")
	f.StringArrayVar(&c.where, "where", nil,
		"read only the rows with `HEADING=VALUE`, or HEADING!=VALUE; may be repeated, for further values or columns")
	f.StringArrayVar(&c.columns, "column", nil,
		"`NAME=HEADING` reads the file's column HEADING as id, plan, group, cycle_day or override.LIMIT")
	f.StringVar(&c.decimal, "decimal", "", "the file's decimal `mark`, point or comma, for amounts such as 1,500")
	f.BoolVar(&c.sender.unchecked, "unchecked", false, "accept plans, limits and groups that do not exist")
	f.DurationVar(&c.sender.retryFor, "retry-for", adminapi.ImportPatience,
		"how long to wait for the server or Redis if it fails part of the way")
	c.file.addFlags(f)
	return cmd
}

func (c *consumerImport) run(cmd *cobra.Command, args []string) error {
	domain := args[0]
	notes := cmd.ErrOrStderr()
	c.sender.client = &c.client
	c.sender.path = c.listPath(domain)
	c.sender.progress.w = notes

	if cmd.Flags().Changed("max-prune") && !c.prune {
		return errors.New("--max-prune needs --prune")
	}
	list, err := c.readList(cmd, domain, args[1])
	if err != nil {
		return err
	}
	if len(list.Ignored) > 0 {
		headings := forTerminal(strings.Join(list.Ignored, ", "))
		fmt.Fprintf(notes, "ignoring %s: %s\n", count(len(list.Ignored), "column"), headings)
	}
	if list.LeftOut.Rows > 0 {
		fmt.Fprintf(notes, "--where leaves out %s: %s\n", count(list.LeftOut.Rows, "row"), forTerminal(list.LeftOut.Causes()))
	}
	plan, err := c.checkAndWrite(list, notes)
	if err != nil {
		return err
	}
	if err := c.printSummary(cmd, plan); err != nil {
		return err
	}
	// A dry run shows whom it would remove, and then fails as the import would.
	return c.maxPrune.check(plan)
}

// checkAndWrite returns the plan that it carried out, or in a dry run the one that it would.
func (c *consumerImport) checkAndWrite(list *consumerlist.List, notes io.Writer) (*importPlan, error) {
	for attempt := 1; ; attempt++ {
		// Each attempt checks afresh, since what Redis has lost may include consumers that
		// the last check found unchanged.
		plan, err := c.check(list)
		if err != nil {
			if attempt == 1 {
				return nil, fmt.Errorf("%w\nnothing was imported", err)
			}
			return nil, fmt.Errorf("%w\nRedis lost some of what this import wrote; run it again", err)
		}
		if c.dryRun {
			return plan, nil
		}

		if err := c.maxPrune.check(plan); err != nil {
			return nil, fmt.Errorf("%w\nnothing was imported; --dry-run shows them all", err)
		}

		err = c.sender.write(plan.rows)
		if err == nil {
			return plan, nil
		}
		if !errors.Is(err, errWritesLost) {
			return nil, err
		}
		if attempt == maxImportAttempts {
			return nil, fmt.Errorf("%w, %d times over; run it again once Redis is steady", err, attempt)
		}
		fmt.Fprintf(notes, "%v; starting again\n", err)
	}
}

// readList reads the file. It asks the server only for the names of the domain's limits.
func (c *consumerImport) readList(cmd *cobra.Command, domain, path string) (*consumerlist.List, error) {
	options, err := c.listOptions()
	if err != nil {
		return nil, err
	}
	text, err := c.file.read(cmd, path)
	if err != nil {
		return nil, err
	}
	options.Limits, err = c.limitsOf(domain)
	// With --unchecked, consumers can be loaded before the rules have their domain.
	isExcused := c.sender.unchecked && isRefusal(err, http.StatusNotFound)
	if err != nil && !isExcused {
		return nil, err
	}

	list, err := consumerlist.Read(string(text), options)
	if err != nil {
		return nil, fmt.Errorf("nothing was imported: %w", err)
	}
	if list.LeftOut.Rows > 0 && len(list.Rows) == 0 && len(list.Problems) == 0 {
		return nil, fmt.Errorf("nothing was imported: --where chooses no row; the file has %s", forTerminal(list.LeftOut.Causes()))
	}
	// A header with nothing under it is likelier a failed export than a wish for no consumers.
	if c.prune && len(list.Rows) == 0 && len(list.Problems) == 0 {
		return nil, errors.New("nothing was imported: the file has no consumers, so --prune would remove them all")
	}
	return list, nil
}

// decimalMarks are the values of --decimal.
var decimalMarks = map[string]sheet.Decimal{
	"":      sheet.UnknownMark,
	"point": sheet.Point,
	"comma": sheet.Comma,
}

// listOptions returns what the flags say about the file.
func (c *consumerImport) listOptions() (consumerlist.Options, error) {
	decimal, known := decimalMarks[c.decimal]
	if !known {
		return consumerlist.Options{}, errors.New("--decimal is point or comma")
	}
	headings := map[string]string{}
	for _, column := range c.columns {
		name, heading, _ := strings.Cut(column, "=")
		if !consumerlist.IsColumn(name) || heading == "" {
			return consumerlist.Options{}, fmt.Errorf(
				"--column %s: write NAME=HEADING, where the name is id, plan, group, cycle_day or override.LIMIT", column)
		}
		headings[name] = heading
	}
	options := consumerlist.Options{Decimal: decimal, Headings: headings, Plans: consumerlist.PlanNames{}}
	for _, mapping := range c.plans {
		if err := options.Plans.Add(mapping); err != nil {
			return consumerlist.Options{}, fmt.Errorf("--map %s: %w", mapping, err)
		}
	}
	for _, text := range c.where {
		condition, ok := consumerlist.ParseCondition(text)
		if !ok {
			return consumerlist.Options{}, fmt.Errorf("--where %s: write HEADING=VALUE or HEADING!=VALUE, as in status=active", text)
		}
		options.Where = append(options.Where, condition)
	}
	return options, nil
}

// limitsOf returns the names of the limits in all of a domain's plans, in order and once each.
func (c *consumerImport) limitsOf(domain string) ([]string, error) {
	type plan struct {
		Limits []struct{ Name string }
	}
	var names []string
	err := eachItem(&c.sender, domainPath(domain)+"/plans", func(p plan) {
		for _, limit := range p.Limits {
			names = append(names, limit.Name)
		}
	})
	slices.Sort(names)
	return slices.Compact(names), err
}

// check asks the server what each row would do. It fails if any row is bad, and names them all.
func (c *consumerImport) check(list *consumerlist.List) (*importPlan, error) {
	plan := &importPlan{
		rows:   make([]consumerlist.Row, 0, len(list.Rows)),
		counts: importCounts{DryRun: c.dryRun},
	}
	// The good rows are checked even if the file has bad ones, so that one run shows every fault.
	problems := slices.Clone(list.Problems)
	err := c.sender.check(list.Rows, func(row consumerlist.Row, result adminapi.ChangeResult) {
		if result.Outcome == adminapi.Refused {
			problems = append(problems, consumerlist.Problem{Line: row.Line, Cause: result.Detail})
			return
		}
		plan.addRow(row, result)
	})
	if err != nil {
		return nil, err
	}
	if len(problems) > 0 {
		return nil, describeProblems(problems)
	}
	if !c.prune {
		return plan, nil
	}

	// The list does not have the ids of bad rows, so this is safe only once there are none.
	err = eachItem(&c.sender, c.sender.path, func(stored struct{ ID string }) {
		if !list.Has(stored.ID) {
			plan.addRemoval(stored.ID)
		}
	})
	return plan, err
}

// describeProblems puts the file's own problems and the server's refusals in the order of their lines.
func describeProblems(problems []consumerlist.Problem) error {
	slices.SortStableFunc(problems, func(a, b consumerlist.Problem) int { return cmp.Compare(a.Line, b.Line) })
	var text strings.Builder
	for _, problem := range problems {
		fmt.Fprintf(&text, "line %d: %s\n", problem.Line, forTerminal(problem.Cause))
	}
	return errors.New(text.String() + count(len(problems), "bad row"))
}

func (c *consumerImport) printSummary(cmd *cobra.Command, plan *importPlan) error {
	out := bufio.NewWriter(cmd.OutOrStdout())
	if c.asJSON {
		plan.printJSON(out)
	} else {
		plan.print(out, c.prune)
	}
	if err := out.Flush(); err != nil {
		return err
	}

	plan.printWarnings(cmd.ErrOrStderr())
	if expired := plan.counts.Expired; expired > 0 {
		fmt.Fprintf(cmd.ErrOrStderr(), "left out %s that had expired already\n", count(expired, "override"))
	}
	// A list restores one domain's consumers, so unlike policy import it cannot end a loss.
	if c.sender.policyLost {
		fmt.Fprintln(cmd.ErrOrStderr(), "Redis has lost records. Once every domain's are back, run tollgate policy accept-loss")
	}
	return nil
}
