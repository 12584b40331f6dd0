package main

import (
	"fmt"
	"net/http"
	"net/url"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

// newUsage returns the command usage or reset, which differ only in their route.
func newUsage(name, short string) *cobra.Command {
	var c client
	var only string
	cmd := &cobra.Command{
		Use: name + " DOMAIN k=v,k=v...", Short: short, Long: short + ".\n\n" + descriptorHelp, Args: needs(2, -1),
		Example: "  tollgate " + name + " maps developer=alice end_user=bob",
		RunE: func(cmd *cobra.Command, args []string) error {
			call, err := (&callFlags{hits: 1}).parse(args)
			if err != nil {
				return err
			}
			body, err := protojson.Marshal(toProto(call))
			if err != nil {
				return err
			}
			usage, err := ask[adminapi.Usage](&c, http.MethodPost, "/v1/"+name+"?name="+url.QueryEscape(only), body)
			if err != nil {
				return err
			}
			table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
			fmt.Fprintln(table, "DESCRIPTOR\tLIMIT\tUSED\tLEFT\tFULL IN\tNEXT CALL")
			for _, b := range usage.Buckets {
				next := "passes"
				if b.Exceeded {
					next = fmt.Sprintf("%s for %v", b.Action, time.Duration(b.WaitSeconds)*time.Second)
				}
				fmt.Fprintf(table, "%s\t%s\t%v\t%v\t%v\t%s\n", plain(b.Descriptor), describeLimit(&b.Sum), b.Used, b.Remaining,
					time.Duration(b.ResetSeconds)*time.Second, next)
			}
			for _, note := range usage.Notes {
				fmt.Fprintln(table, "note:", plain(note))
			}
			return table.Flush()
		},
	}
	c.addFlags(cmd.Flags())
	if name == "reset" {
		cmd.Flags().StringVar(&only, "limit", "", "reset only the limits of this `name`")
	}
	return cmd
}
