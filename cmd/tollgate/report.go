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

func newReport() *cobra.Command {
	h := new(historyFlags)
	cmd := &cobra.Command{
		Use:   "report DOMAIN",
		Short: "Total what every consumer used, for billing",
		Long: `Total what every consumer used, for billing. Its rule needs history: true.
Nothing is printed unless the whole report can be.

` + timesHelp,
		Example: "  tollgate report maps --from 2027-01-01 --to 2027-02-01 --csv > january.csv",
		Args:    needs(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			report, err := h.fetchUsageReport(args[0], cmd.ErrOrStderr())
			if err != nil {
				return err
			}
			h.noteRetention(cmd.ErrOrStderr(), report.Span)
			return h.printUsageReport(cmd.OutOrStdout(), report)
		},
	}
	h.add(cmd)
	return cmd
}

// A usageReport is the totals of every consumer over one span, in the order of their ids.
// People invoice from it, so it is held whole in memory before any of it is printed.
type usageReport struct {
	adminapi.Span
	Items []adminapi.ConsumerTotals `json:"items"`
}

// fetchUsageReport reads every page, and says now and then how far it has got.
func (h *historyFlags) fetchUsageReport(domain string, notes io.Writer) (*usageReport, error) {
	reading := progress{w: notes}
	reading.start()

	report := &usageReport{Items: []adminapi.ConsumerTotals{}}
	query := url.Values{"from": {h.from}, "to": {h.to}}
	for {
		page, err := ask[adminapi.UsageReportPage](&h.client, http.MethodGet, domainPath(domain)+"/history?"+query.Encode(), nil)
		if err != nil {
			return nil, err
		}
		// The server narrows a span to what it still keeps. If it has done so between pages,
		// some consumers would be billed for more hours than others.
		if query.Has("after") && page.Span != report.Span {
			return nil, errors.New("the oldest usage lapsed while the report was read; run it again")
		}
		report.Span = page.Span
		report.Items = append(report.Items, page.Items...)
		if page.Next == "" {
			break
		}

		// Every page must be of the same hours, even if a new one begins. So the rest ask for
		// the span that the server chose, and not for that of the flags.
		query = url.Values{
			"from":  {page.From.Format(time.RFC3339)},
			"to":    {page.To.Format(time.RFC3339)},
			"after": {page.Next},
		}
		reading.show("%.0f%% read, %s so far", 100*page.Progress, count(len(report.Items), "consumer"))
	}

	slices.SortFunc(report.Items, func(a, b adminapi.ConsumerTotals) int { return strings.Compare(a.ID, b.ID) })
	return report, nil
}

func (h *historyFlags) printUsageReport(w io.Writer, report *usageReport) error {
	if h.asJSON {
		return json.NewEncoder(w).Encode(report)
	}
	table := totalsTable{heading: "id"}
	for _, row := range report.Items {
		table.add(row.ID, row.Totals)
	}
	if h.asCSV {
		// Callers choose their ids, and a spreadsheet must not run one as a formula.
		return table.writeCSV(w, sheet.Text)
	}
	fmt.Fprintf(w, "From %s until %s\n\n", report.From.Format(time.RFC3339), report.To.Format(time.RFC3339))
	return table.writeText(w, func(id string) string {
		return cmp.Or(forTerminal(id), "(pooled ids)")
	})
}
