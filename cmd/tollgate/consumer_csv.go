package main

import (
	"cmp"
	"errors"

	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/consumerlist"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

// addListFiles gives the consumer command its import, and its list a way to write what that reads.
func (r *records) addListFiles(consumer *cobra.Command) {
	consumer.AddCommand(r.newImport())
	list, _, _ := consumer.Find([]string{"list"})
	asCSV := list.Flags().Bool("csv", false, "print CSV, for a spreadsheet or for consumer import")
	list.RunE = func(cmd *cobra.Command, args []string) error {
		if !*asCSV {
			return r.list(cmd, args)
		}
		if r.asJSON || r.onlyTotals {
			return errors.New("--csv cannot go with --json or --totals")
		}
		var all []adminapi.Record
		if err := r.eachPage(args, func(page adminapi.RecordPage) error {
			all = append(all, page.Items...)
			return nil
		}); err != nil {
			return err
		}
		return cmp.Or(consumerlist.WriteCSV(cmd.OutOrStdout(), all), r.checkListIsWhole())
	}
}
