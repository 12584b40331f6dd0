package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/sheet"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

const timesHelp = `A time is a date such as 2027-01-31, which means its midnight in UTC, or is
written like 2027-01-31T09:00:00+09:00. --to itself is not included.`

// historyFlags are those that history and report share.
type historyFlags struct {
	client
	from, to      string
	asCSV, asJSON bool
}

func (h *historyFlags) add(cmd *cobra.Command) {
	f := cmd.Flags()
	h.addFlags(f)
	f.StringVar(&h.from, "from", "", "the `time` to start at (default the oldest that is kept)")
	f.StringVar(&h.to, "to", "", "the `time` to stop before (default now)")
	f.BoolVar(&h.asCSV, "csv", false, "print CSV")
	f.BoolVar(&h.asJSON, "json", false, "print JSON")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if h.asCSV && h.asJSON {
			return errors.New("give --csv or --json, not both")
		}
		from, hasFrom := adminapi.ParseTime(h.from)
		if to, hasTo := adminapi.ParseTime(h.to); hasFrom && hasTo && from.Equal(to) {
			return errors.New("--from and --to are the same time, and --to itself is not included; for one day, give the next as --to")
		}
		return nil
	}
}

// noteRetention says so if the answer starts later than was asked, for want of older usage.
func (h *historyFlags) noteRetention(w io.Writer, span adminapi.Span) {
	if from, ok := adminapi.ParseTime(h.from); ok && span.From.Sub(from) >= time.Hour {
		fmt.Fprintf(w, "note: usage before %s is no longer kept\n", span.From.Format(time.RFC3339))
	}
}

func newHistory() *cobra.Command {
	var h historyFlags
	var step string
	cmd := &cobra.Command{
		Use: "history DOMAIN ID", Short: "Show what a consumer used, by the hour or day", Args: needs(2, 2),
		Long:    "Show what a consumer used, by the hour or day. Its rule needs history: true.\n\n" + timesHelp,
		Example: "  tollgate history maps alice --step day --from 2027-01-01",
		RunE: func(cmd *cobra.Command, args []string) error {
			query := url.Values{"from": {h.from}, "to": {h.to}, "step": {step}}
			path := "/v1/domains/" + segment(args[0]) + "/consumers/" + segment(args[1]) + "/history?" + query.Encode()
			history, err := ask[adminapi.History](&h.client, http.MethodGet, path, nil)
			if err != nil {
				return err
			}
			if h.noteRetention(cmd.ErrOrStderr(), history.Span); h.asJSON {
				return json.NewEncoder(cmd.OutOrStdout()).Encode(history)
			}
			table := totalsTable{heading: "start"}
			for _, period := range history.Items {
				table.add(period.Start.Format(time.RFC3339), period.Totals)
			}
			if h.asCSV {
				return table.writeCSV(cmd.OutOrStdout(), func(start string) string { return start })
			}
			return table.writeText(cmd.OutOrStdout(), plain)
		},
	}
	h.add(cmd)
	cmd.Flags().StringVar(&step, "step", "hour", "the `period` of each row: hour or day")
	return cmd
}

func newReport() *cobra.Command {
	var h historyFlags
	cmd := &cobra.Command{
		Use: "report DOMAIN", Short: "Total what every consumer used, for billing", Args: needs(1, 1),
		Long: "Total what every consumer used, for billing. Its rule needs history: true.\n" +
			"Nothing is printed unless the whole report can be.\n\n" + timesHelp,
		Example: "  tollgate report maps --from 2027-01-01 --to 2027-02-01 --csv > january.csv",
		RunE: func(cmd *cobra.Command, args []string) error {
			report, err := h.fetchReport(args[0], cmd.ErrOrStderr())
			if err != nil {
				return err
			}
			if h.noteRetention(cmd.ErrOrStderr(), report.Span); h.asJSON {
				return json.NewEncoder(cmd.OutOrStdout()).Encode(report)
			}
			table := totalsTable{heading: "id"}
			for _, row := range report.Items {
				table.add(row.ID, row.Totals)
			}
			if h.asCSV {
				return table.writeCSV(cmd.OutOrStdout(), sheet.Text)
			}
			fmt.Fprintf(cmd.OutOrStdout(), "From %s until %s\n\n", report.From.Format(time.RFC3339), report.To.Format(time.RFC3339))
			return table.writeText(cmd.OutOrStdout(), func(id string) string { return cmp.Or(plain(id), "(pooled ids)") })
		},
	}
	h.add(cmd)
	return cmd
}

type wholeReport struct {
	adminapi.Span
	Items []adminapi.ConsumerTotals `json:"items"`
}

// fetchReport reads every page, and says every two seconds how far it is.
func (h *historyFlags) fetchReport(domain string, progress io.Writer) (wholeReport, error) {
	report := wholeReport{Items: []adminapi.ConsumerTotals{}}
	query, toldAt := url.Values{"from": {h.from}, "to": {h.to}}, time.Now()
	for {
		page, err := ask[adminapi.Report](&h.client, http.MethodGet, "/v1/domains/"+segment(domain)+"/history?"+query.Encode(), nil)
		if err != nil {
			return report, err
		}
		if query.Has("after") && page.Span != report.Span {
			return report, errors.New("the oldest usage lapsed while the report was read; run it again")
		}
		if report.Span, report.Items = page.Span, append(report.Items, page.Items...); page.Next == "" {
			slices.SortFunc(report.Items, func(a, b adminapi.ConsumerTotals) int { return strings.Compare(a.ID, b.ID) })
			return report, nil
		}
		// Every page must be of the same hours, even if a new one begins.
		query = url.Values{"from": {page.From.Format(time.RFC3339)}, "to": {page.To.Format(time.RFC3339)}, "after": {page.Next}}
		if time.Since(toldAt) >= 2*time.Second {
			fmt.Fprintf(progress, "%.0f%% read, %s so far\n", 100*page.Progress, count(len(report.Items), "consumer"))
			toldAt = time.Now()
		}
	}
}
