package main

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

func (r *records) newTop() *cobra.Command {
	var rows int
	cmd := &cobra.Command{
		Use:   "top DOMAIN",
		Short: "List who is throttled, and then who is nearest to a limit",
		Args:  needs(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return r.top(cmd, args[0], rows)
		},
	}
	cmd.Flags().IntVar(&rows, "rows", 20, "how many to list, up to 1000")
	return cmd
}

func (r *records) top(cmd *cobra.Command, domain string, rows int) error {
	path := domainPath(domain) + "/top?limit=" + strconv.Itoa(rows)
	top, err := ask[adminapi.Top](&r.client, http.MethodGet, path, nil)
	if err != nil {
		return err
	}
	if !top.Complete {
		fmt.Fprintf(cmd.ErrOrStderr(), "only %d consumers were compared, starting with those that called lately\n", top.Checked)
	}
	if r.asJSON {
		return printJSONLines(cmd.OutOrStdout(), top.Items)
	}
	return printTop(cmd.OutOrStdout(), top)
}

func printTop(w io.Writer, top adminapi.Top) error {
	table := newTable(w)
	fmt.Fprintln(table, "ID\tPLAN\tNEAREST LIMIT\tUSED\tRECENT DENIALS\tNEXT CALL")
	for _, consumer := range top.Items {
		// These are what a consumer shows if it has no limit to be near.
		limit := "-"
		used := "-"
		var waitSeconds int64
		if nearest := consumer.Nearest; nearest != nil {
			limit = forTerminal(nearest.Name)
			if nearest.Holder == descriptors.Group {
				limit += ", for the group " + forTerminal(consumer.Group)
			}
			used = fmt.Sprintf("%.0f%% of %v", 100*consumer.Share, nearest.Burst)
			waitSeconds = nearest.WaitSeconds
		}
		nextCall := summaryOr(consumer.NextCall.Summary, consumer.Throttled, waitSeconds)
		plan := cmp.Or(forTerminal(consumer.Plan), "-")
		if consumer.PlanAssumed {
			plan += " (assumed)"
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%d\t%s\n", forTerminal(consumer.ID), plan, limit, used, consumer.Denials, nextCall)
	}
	return table.Flush()
}
