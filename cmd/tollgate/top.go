package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

func (r *records) newTop() *cobra.Command {
	var rows int
	cmd := &cobra.Command{
		Use: "top DOMAIN", Short: "List who is throttled, and then who is nearest to a limit", Args: needs(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			top, err := ask[adminapi.Top](&r.client, http.MethodGet, "/v1/domains/"+segment(args[0])+"/top?limit="+strconv.Itoa(rows), nil)
			if err != nil {
				return err
			}
			if !top.Complete {
				fmt.Fprintf(cmd.ErrOrStderr(), "only %d consumers were compared, starting with those that called lately\n", top.Checked)
			}
			if !r.asJSON {
				return printStandings(cmd.OutOrStdout(), top.Items)
			}
			for i := 0; i < len(top.Items) && err == nil; i++ {
				err = json.NewEncoder(cmd.OutOrStdout()).Encode(top.Items[i])
			}
			return err
		},
	}
	cmd.Flags().IntVar(&rows, "rows", 20, "how many to list, up to 1000")
	return cmd
}

func printStandings(w io.Writer, standings []adminapi.Standing) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "ID\tPLAN\tNEAREST LIMIT\tUSED\tRECENT DENIALS\tNEXT CALL")
	for _, s := range standings {
		limit, used, next := "-", "-", "passes"
		if n := s.Nearest; n != nil {
			limit, used = plain(n.Name), fmt.Sprintf("%.0f%% of %v", 100*s.Share, n.Burst)
			if n.Holder == descriptors.Group {
				limit += ", for the group " + plain(s.Group)
			}
			if s.Throttled {
				next = "throttled for " + usertext.Roughly(n.WaitSeconds)
			}
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%d\t%s\n", plain(s.ID), cmp.Or(plain(s.Plan), "-"), limit, used, s.Denials, next)
	}
	return table.Flush()
}
