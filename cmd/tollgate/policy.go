package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

// transferTimeout is longer than the server allows an import or an export, so that it is
// the server that gives up, and says why.
const transferTimeout = 15 * time.Minute

func newPolicy() *cobra.Command {
	c := new(client)
	cmd := &cobra.Command{Use: "policy", Short: "Export or import all consumers and groups"}
	c.addFlags(cmd.PersistentFlags())
	cmd.AddCommand(newPolicyExport(c), newPolicyImport(c), newAcceptLoss(c))
	return cmd
}

// transfer makes the one long request of an export or an import.
func (c *client) transfer(method string, query url.Values, body []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(context.Background(), transferTimeout)
	defer cancel()
	answer, err := c.open(ctx, method, "/v1/policy?"+query.Encode(), body)
	if err != nil {
		return nil, err
	}
	defer answer.Close()
	return io.ReadAll(answer)
}

// queryOfFlags makes a parameter of each named flag, with _ for -. One that is at its default
// is left out, so that the server's own default applies.
func queryOfFlags(cmd *cobra.Command, names ...string) url.Values {
	query := url.Values{}
	for _, name := range names {
		flag := cmd.Flag(name)
		if value := flag.Value.String(); value != flag.DefValue {
			query.Set(strings.ReplaceAll(name, "-", "_"), value)
		}
	}
	return query
}

func newPolicyExport(c *client) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "export [FILE]",
		Short: "Write them as JSON, to a file or standard output",
		Args:  needs(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			// The whole export is fetched first, so a transfer that fails leaves an earlier
			// file of the same name as it was.
			export, err := c.transfer(http.MethodGet, queryOfFlags(cmd, "partial"), nil)
			if isRefusal(err, http.StatusConflict) {
				// Redis has lost records. The flag's name completes the server's sentence.
				return fmt.Errorf("%w with --partial", err)
			}
			if err != nil {
				return err
			}
			if len(args) == 1 && args[0] != "-" {
				return saveExport(args[0], export, cmd.Flag("partial").Value.String() == "true")
			}
			_, err = cmd.OutOrStdout().Write(export)
			return err
		},
	}
	cmd.Flags().Bool("partial", false, "export what is left even if records have been lost")
	return cmd
}

func newPolicyImport(c *client) *cobra.Command {
	var file input
	cmd := &cobra.Command{
		Use:   "import FILE",
		Short: "Add and replace those of an export; none if any is bad",
		Long: `Add and replace the records of an export, or of standard input if FILE is -.
Others are kept. If any record is bad, none is written.`,
		Args: needs(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			imported, err := c.importExport(cmd, &file, args[0])
			if err != nil {
				return err
			}
			printImported(cmd.OutOrStdout(), imported)
			return nil
		},
	}
	file.addFlags(cmd.Flags())
	cmd.Flags().Bool("unchecked", false, "accept domains, plans, limits and groups that do not exist")
	cmd.Flags().Duration("retry-for", adminapi.ImportPatience, "how long to wait for Redis if it fails part of the way")
	return cmd
}

func printImported(w io.Writer, imported adminapi.Imported) {
	fmt.Fprintf(w, "imported %s and %s\n", count(imported.Consumers, "consumer"), count(imported.Groups, "group"))
	if imported.Warnings > 0 {
		fmt.Fprintf(w, "%s named something that was already gone when exported; search the file for \"warning\"\n",
			count(imported.Warnings, "record"))
	}
	if imported.EndedLoss {
		fmt.Fprintln(w, lossEnded)
	}
}

const lossEnded = "The store had lost records. That loss is now over, and calls follow what it holds"

func newAcceptLoss(c *client) *cobra.Command {
	return &cobra.Command{
		Use:   "accept-loss",
		Short: "Carry on without the records that have been lost",
		Long: `When Redis loses consumers and groups, replicas go on serving those that they have
cached. This drops them, and clears the alert. An import of an export does so too.`,
		Args: needs(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			answer, err := ask[adminapi.LossEnded](c, http.MethodDelete, "/v1/policy/loss", nil)
			if err != nil {
				return err
			}
			if answer.EndedLoss {
				fmt.Fprintln(cmd.OutOrStdout(), lossEnded)
			} else {
				fmt.Fprintln(cmd.OutOrStdout(), "no records are known to be lost")
			}
			return nil
		},
	}
}
