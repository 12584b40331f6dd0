package main

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

// reportFlags are the flags of report.
type reportFlags struct {
	historyFlags
	month        string
	cyclesEnding string
	by           string
	split        bool
	partial      bool
	acceptLoss   bool
}

func newReport() *cobra.Command {
	f := new(reportFlags)
	cmd := &cobra.Command{
		Use:   "report DOMAIN",
		Short: "Total what every consumer used, for billing",
		Long: `Total what every consumer used, for billing. Its rule needs history: true.
Nothing is printed unless the whole report can be.

` + timesHelp,
		Example: `  tollgate report maps --month 2027-01 --csv > january.csv
  tollgate report maps --month 2027-01 --by group
  tollgate report maps --cycles-ending 2027-01-15 --csv`,
		Args: needs(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if f.acceptLoss {
				return f.acceptLostUsage(cmd.OutOrStdout(), args[0])
			}
			report, err := f.fetchUsageReport(args[0], cmd.ErrOrStderr())
			if err != nil {
				return err
			}
			if err := f.checkComplete(report); err != nil {
				return err
			}
			f.printNotes(cmd.ErrOrStderr(), report)
			return f.printUsageReport(cmd.OutOrStdout(), report)
		},
	}
	f.add(cmd)
	flags := cmd.Flags()
	flags.StringVar(&f.month, "month", "", "total one calendar `month` of UTC, such as 2027-01")
	flags.StringVar(&f.cyclesEnding, "cycles-ending", "", "total each billing cycle that ends as this `date` begins")
	flags.StringVar(&f.by, "by", "consumer", "`what` each row totals: consumer or group")
	flags.BoolVar(&f.split, "split", false, "give a consumer a row for each plan and group that it had")
	flags.BoolVar(&f.partial, "partial", false, "print what is there even if usage of that time has been lost")
	flags.BoolVar(&f.acceptLoss, "accept-loss", false, "print no report, and take all of the domain's history for whole from now on")
	cmd.PreRunE = func(*cobra.Command, []string) error { return f.prepare() }
	return cmd
}

// prepare checks the flags, and turns a month into the times that it is between.
func (f *reportFlags) prepare() error {
	times := []string{f.from + f.to, f.month, f.cyclesEnding}
	given := slices.DeleteFunc(times, func(text string) bool { return text == "" })
	switch {
	case len(given) > 1:
		return errors.New("give only one of --month, --cycles-ending, and --from with --to")
	case f.acceptLoss && (len(given) > 0 || f.partial):
		return errors.New("--accept-loss is for all of a domain's history, so it takes no time, and cannot go with --partial")
	case f.by != "consumer" && f.by != "group":
		return fmt.Errorf("--by must be consumer or group, not %q", f.by)
	case f.split && f.by == "group":
		return errors.New("--split is for the rows of consumers, so it cannot go with --by group")
	}
	if _, err := time.Parse(time.DateOnly, f.cyclesEnding); err != nil && f.cyclesEnding != "" {
		return fmt.Errorf("--cycles-ending must be a date such as 2027-01-15, not %q", f.cyclesEnding)
	}
	if f.month != "" {
		start, err := time.Parse("2006-01", f.month)
		if err != nil {
			return fmt.Errorf("--month must be written like 2027-01, not %q", f.month)
		}
		f.from = start.Format(time.DateOnly)
		f.to = start.AddDate(0, 1, 0).Format(time.DateOnly)
	}
	return f.validate()
}

// A usageReport is the totals of every consumer over one span, in the order of their ids.
// People invoice from it, so it is held whole in memory before any of it is printed.
type usageReport struct {
	adminapi.Span
	rows []adminapi.ConsumerTotals
	// columns is nil if a page came from an earlier release, which knows no plans or groups.
	columns []string
	// gaps is empty unless the report is partial.
	gaps []adminapi.Gap
}

// fetchUsageReport reads every page, and says now and then how far it has got.
func (f *reportFlags) fetchUsageReport(domain string, notes io.Writer) (*usageReport, error) {
	reading := progress{w: notes}
	reading.start()

	report := &usageReport{rows: []adminapi.ConsumerTotals{}}
	query := url.Values{"from": {f.from}, "to": {f.to}}
	if f.cyclesEnding != "" {
		query = url.Values{"cycles_ending": {f.cyclesEnding}}
	}
	if f.partial {
		query.Set("partial", "true")
	}
	for {
		page, err := ask[adminapi.UsageReportPage](&f.client, http.MethodGet, domainPath(domain)+"/history?"+query.Encode(), nil)
		if isRefusal(err, http.StatusBadRequest) && strings.Contains(err.Error(), `unknown parameter "cycles_ending"`) {
			return nil, errEarlierServer
		}
		if isRefusal(err, http.StatusConflict) && strings.Contains(err.Error(), adminapi.IncompleteReport) {
			// The flag's name completes the server's sentence.
			return nil, fmt.Errorf("%w with --partial", err)
		}
		if err != nil {
			return nil, err
		}
		// The server narrows a span to what it still keeps. If it has done so between pages,
		// some consumers would be billed for more hours than others. It checks cycles itself.
		if query.Has("after") && f.cyclesEnding == "" && page.Span != report.Span {
			return nil, errors.New("the oldest usage lapsed while the report was read; run it again")
		}
		if !query.Has("after") || page.Columns == nil {
			report.columns = page.Columns
		}
		report.Span = page.Span
		report.gaps = page.Gaps
		report.rows = append(report.rows, page.Items...)
		if page.Next == "" {
			break
		}

		query.Set("after", page.Next)
		if f.cyclesEnding == "" {
			// Every page must be of the same hours, even if a new one begins. So the rest ask for
			// the span that the server chose, and not for that of the flags.
			query.Set("from", page.From.Format(time.RFC3339))
			query.Set("to", page.To.Format(time.RFC3339))
		}
		reading.show("%.0f%% read, %s so far", 100*page.Progress, count(len(report.rows), "consumer"))
	}

	slices.SortStableFunc(report.rows, func(a, b adminapi.ConsumerTotals) int { return strings.Compare(a.ID, b.ID) })
	return report, nil
}

func (f *reportFlags) acceptLostUsage(w io.Writer, domain string) error {
	answer, err := ask[adminapi.LossEnded](&f.client, http.MethodDelete, domainPath(domain)+"/history/loss", nil)
	if err != nil {
		return err
	}
	if answer.EndedLoss {
		fmt.Fprintln(w, "usage had been lost. Reports now take what is left for whole")
	} else {
		fmt.Fprintln(w, "no usage is known to be lost")
	}
	return nil
}

var errEarlierServer = errors.New("the server is of an earlier release, whose reports have no plans, groups or cycles; " +
	"ask a replica that has been upgraded")

// checkComplete refuses a report that would look like what was asked for, and be less.
func (f *reportFlags) checkComplete(report *usageReport) error {
	if report.columns == nil && (f.split || f.by == "group") {
		return errEarlierServer
	}
	start, _ := adminapi.ParseTime(f.from)
	if f.month != "" && report.From.After(start) {
		return fmt.Errorf("usage before %s is no longer kept, so %s is not whole; give --from and --to for what is left",
			report.From.Format(time.DateOnly), f.month)
	}
	return nil
}
