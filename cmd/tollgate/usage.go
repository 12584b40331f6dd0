package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// A bucketsCommand is usage or reset. Each sends a call to a route of the admin API, and
// prints the buckets that the call would meet.
type bucketsCommand struct {
	client
	asJSON bool
}

func newUsage() *cobra.Command {
	b := new(bucketsCommand)
	cmd := b.define("usage", "Show what is used of a call's limits, without charging them")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		call, err := encodeCall(args)
		if err != nil {
			return err
		}
		return b.postAndPrint(cmd.OutOrStdout(), "/v1/usage", call)
	}
	return cmd
}

func newReset() *cobra.Command {
	b := new(bucketsCommand)
	var limit, holder string
	cmd := b.define("reset", "Forget what is used of a call's limits")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		call, err := encodeCall(args)
		if err != nil {
			return err
		}
		if holder != "" {
			// The first release would ignore the holder and reset everything. It also lacks
			// this route, so asking for that first stops the command in time.
			if _, err := b.do(http.MethodGet, "/v1/access", nil); err != nil {
				return fmt.Errorf("nothing was reset: %w", err)
			}
		}
		query := url.Values{"name": {limit}, "holder": {holder}}
		return b.postAndPrint(cmd.OutOrStdout(), "/v1/reset?"+query.Encode(), call)
	}
	cmd.Flags().StringVar(&limit, "limit", "", "reset only the limits of this `name`")
	cmd.Flags().StringVar(&holder, "holder", "", "reset only the limits of one `holder`: consumer, group or rule")
	return cmd
}

// define returns a command with the help and the flags that usage and reset share.
func (b *bucketsCommand) define(name, short string) *cobra.Command {
	cmd := &cobra.Command{
		Use:     name + " DOMAIN k=v,k=v...",
		Short:   short,
		Long:    short + ".\n\n" + descriptorHelp,
		Example: "  tollgate " + name + " maps developer=alice end_user=bob",
		Args:    needs(2, anyNumber),
	}
	b.addFlags(cmd.Flags())
	cmd.Flags().BoolVar(&b.asJSON, "json", false, "print the admin API's answer")
	return cmd
}

// encodeCall returns the JSON of the call that the arguments give. It has one hit, so the
// answer says whether one more ordinary call would pass.
func encodeCall(args []string) ([]byte, error) {
	flags := callFlags{hits: 1}
	call, err := flags.parse(args)
	if err != nil {
		return nil, err
	}
	return protojson.Marshal(toProto(call))
}

func (b *bucketsCommand) postAndPrint(w io.Writer, path string, call []byte) error {
	answer, err := b.do(http.MethodPost, path, call)
	if err != nil {
		return err
	}
	if b.asJSON {
		_, err := w.Write(answer)
		return err
	}
	var usage adminapi.Usage
	if err := json.Unmarshal(answer, &usage); err != nil {
		return err
	}
	return printUsage(w, usage)
}

func printUsage(w io.Writer, usage adminapi.Usage) error {
	for _, b := range usage.Buckets {
		if b.WasReset {
			fmt.Fprintf(w, "reset %s of %s\n", forTerminal(b.Name), describeHolder(&b))
		}
	}
	table := newTable(w)
	fmt.Fprintln(table, "DESCRIPTOR\tLIMIT\tUSED\tLEFT\tALL BACK IN\tNEXT CALL")
	for _, b := range usage.Buckets {
		// Places come back when their requests end, and nobody knows when that will be.
		allBackIn := "-"
		if b.Used > 0 && !countsPlaces(&b.Sum) {
			allBackIn = usertext.Roughly(b.ResetSeconds)
		}
		fmt.Fprintf(table, "%s\t%s\t%v\t%v\t%s\t%s\n",
			forTerminal(b.Descriptor), describeLimit(&b.Sum), b.Used, b.Remaining, allBackIn, summaryOr(b.Summary, b.Exceeded, b.WaitSeconds))
	}
	for _, note := range usage.Notes {
		fmt.Fprintln(table, "note:", forTerminal(note))
	}
	if next := usage.NextCall; next.Summary != "" {
		fmt.Fprintln(table, "next call:", describeNextCall(next))
	}
	return table.Flush()
}

// describeNextCall says what all the limits together would do, and which of them decides.
func describeNextCall(next adminapi.NextCall) string {
	if next.Limit == "" {
		return forTerminal(next.Summary)
	}
	return forTerminal(next.Summary + "; the limit is " + next.Limit)
}

// summaryOr returns the server's words for what a call would get. A server of an earlier release has
// none, and says only whether a limit has room.
func summaryOr(summary string, isOver bool, waitSeconds int64) string {
	switch {
	case summary != "":
		return forTerminal(summary)
	case isOver:
		return "no room for " + usertext.Roughly(waitSeconds)
	}
	return "has room"
}

// describeHolder says whose bucket it is, since a reset of a group's reaches all its members.
func describeHolder(b *adminapi.Bucket) string {
	switch b.Holder {
	case descriptors.Member:
		return "the consumer " + forTerminal(b.HolderID)
	case descriptors.Group:
		return "the group " + forTerminal(b.HolderID) + ", which its members share"
	}
	return "the rule for " + forTerminal(b.Descriptor)
}
