package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"text/tabwriter"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// newUsage returns the command usage or reset, which differ only in their route.
func newUsage(name, short string) *cobra.Command {
	var c client
	var only, holder string
	var asJSON bool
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
			if holder != "" {
				// The first release, which lacks this route, would ignore the holder and reset everything.
				if _, err := c.do(http.MethodGet, "/v1/access", nil); err != nil {
					return fmt.Errorf("nothing was reset: %w", err)
				}
			}
			path := "/v1/" + name
			if name == "reset" {
				path += "?" + url.Values{"name": {only}, "holder": {holder}}.Encode()
			}
			answer, err := c.do(http.MethodPost, path, body)
			if err != nil {
				return err
			}
			if asJSON {
				_, err := cmd.OutOrStdout().Write(answer)
				return err
			}
			var usage adminapi.Usage
			if err := json.Unmarshal(answer, &usage); err != nil {
				return err
			}
			return printUsage(cmd.OutOrStdout(), usage)
		},
	}
	c.addFlags(cmd.Flags())
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the admin API's answer")
	if name == "reset" {
		cmd.Flags().StringVar(&only, "limit", "", "reset only the limits of this `name`")
		cmd.Flags().StringVar(&holder, "holder", "", "reset only the limits of one `holder`: consumer, group or rule")
	}
	return cmd
}

func printUsage(w io.Writer, usage adminapi.Usage) error {
	for _, b := range usage.Buckets {
		if b.WasReset {
			fmt.Fprintf(w, "reset %s of %s\n", plain(b.Name), describeHolder(&b))
		}
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "DESCRIPTOR\tLIMIT\tUSED\tLEFT\tALL BACK IN\tNEXT CALL")
	for _, b := range usage.Buckets {
		back, next := "-", "passes"
		countsPlaces := b.Algorithm == config.AlgorithmName(backend.Concurrent)
		if b.Used > 0 && !countsPlaces {
			back = usertext.Roughly(b.ResetSeconds)
		}
		switch {
		case b.Refusal == descriptors.Banned:
			next = "banned, and denied for " + usertext.Roughly(b.WaitSeconds)
		case b.Exceeded && countsPlaces:
			next = b.Action + " until a place is free"
		case b.Exceeded && b.Refusal != "":
			next = fmt.Sprintf("%s for %s, by %s", b.Action, usertext.Roughly(b.WaitSeconds), b.Refusal)
		case b.Exceeded:
			next = b.Action + " for " + usertext.Roughly(b.WaitSeconds)
		}
		fmt.Fprintf(table, "%s\t%s\t%v\t%v\t%s\t%s\n", plain(b.Descriptor), describeLimit(&b.Sum), b.Used, b.Remaining, back, next)
	}
	for _, note := range usage.Notes {
		fmt.Fprintln(table, "note:", plain(note))
	}
	return table.Flush()
}

func describeHolder(b *adminapi.Bucket) string {
	switch b.Holder {
	case descriptors.Member:
		return "the consumer " + plain(b.HolderID)
	case descriptors.Group:
		return "the group " + plain(b.HolderID) + ", which its members share"
	}
	return "the rule for " + plain(b.Descriptor)
}
