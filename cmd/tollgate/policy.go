package main

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"strconv"

	"github.com/spf13/cobra"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

func newPolicy() *cobra.Command {
	c := new(client)
	cmd := &cobra.Command{Use: "policy", Short: "Export or import all consumers and groups"}
	c.addFlags(cmd.PersistentFlags())
	cmd.AddCommand(newExport(c), newImport(c))
	return cmd
}

func newExport(c *client) *cobra.Command {
	return &cobra.Command{
		Use: "export [FILE]", Short: "Write them as JSON, to a file or standard output", Args: needs(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			export, err := c.do(http.MethodGet, "/v1/policy", nil)
			if err != nil {
				return err
			}
			if len(args) == 1 && args[0] != "-" {
				return os.WriteFile(args[0], export, 0o600)
			}
			_, err = cmd.OutOrStdout().Write(export)
			return err
		},
	}
}

func newImport(c *client) *cobra.Command {
	var unchecked bool
	cmd := &cobra.Command{
		Use: "import FILE", Short: "Add and replace those of an export; none if any is bad", Args: needs(1, 1),
		Long: "Add and replace the records of an export, or of standard input if FILE is -.\nOthers are kept. If any record is bad, none is written.",
		RunE: func(cmd *cobra.Command, args []string) error {
			input := cmd.InOrStdin()
			if args[0] != "-" {
				file, err := os.Open(args[0])
				if err != nil {
					return err
				}
				defer file.Close()
				input = file
			}
			// PowerShell saves redirected output as UTF-16.
			body, err := io.ReadAll(transform.NewReader(input, unicode.BOMOverride(transform.Nop)))
			if err != nil {
				return err
			}
			imported, err := ask[adminapi.Imported](c, http.MethodPost, "/v1/policy?unchecked="+strconv.FormatBool(unchecked), body)
			if err == nil {
				fmt.Fprintf(cmd.OutOrStdout(), "imported %s and %s\n", count(imported.Consumers, "consumer"), count(imported.Groups, "group"))
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&unchecked, "unchecked", false, "accept domains, plans, limits and groups that do not exist")
	return cmd
}
