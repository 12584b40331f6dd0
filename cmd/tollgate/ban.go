package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/calltext"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

func newBan() *cobra.Command {
	var c client
	var asJSON bool
	list := &cobra.Command{
		Use: "list [DOMAIN [k=v,k=v...]]", Short: "List the bans in force, or those that have these entries", Args: needs(0, -1),
		RunE: func(cmd *cobra.Command, args []string) error {
			found, err := findBans(&c, args)
			if err != nil {
				return err
			}
			if asJSON {
				return json.NewEncoder(cmd.OutOrStdout()).Encode(adminapi.Page[adminapi.Ban]{Items: found})
			}
			return printBans(cmd.OutOrStdout(), found)
		},
	}
	list.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	lift := &cobra.Command{
		Use: "lift {ID | DOMAIN k=v,k=v...}", Short: "Lift one ban, or all that have these entries", Args: needs(1, -1),
		Example: "  tollgate ban lift login masked_remote_address=192.0.2.1/32",
		RunE:    func(cmd *cobra.Command, args []string) error { return liftBans(&c, cmd.OutOrStdout(), args) },
	}
	cmd := &cobra.Command{Use: "ban", Short: "List and lift bans"}
	c.addFlags(list.Flags())
	c.addFlags(lift.Flags())
	cmd.AddCommand(list, lift)
	return cmd
}

// findBans takes an optional domain, and then entries in any number of descriptors, as usage does.
func findBans(c *client, args []string) ([]adminapi.Ban, error) {
	query := url.Values{"limit": {"1000"}, "domain": args[:min(len(args), 1)]}
	for _, descriptor := range args[min(len(args), 1):] {
		entries, err := calltext.Entries(descriptor)
		if err != nil {
			return nil, err
		}
		for _, entry := range entries {
			query.Add("entry", entry.Key+"="+entry.Value)
		}
	}
	for found := []adminapi.Ban{}; ; {
		page, err := ask[adminapi.Page[adminapi.Ban]](c, http.MethodGet, "/v1/bans?"+query.Encode(), nil)
		if found = append(found, page.Items...); err != nil || page.Next == "" {
			return found, err
		}
		query.Set("after", page.Next)
	}
}

func liftBans(c *client, w io.Writer, args []string) (err error) {
	chosen := []adminapi.Ban{{ID: args[0]}}
	if len(args) > 1 {
		if chosen, err = findBans(c, args); err != nil {
			return err
		} else if len(chosen) == 0 {
			return errors.New("no ban in force has that domain and those entries; see tollgate ban list")
		}
	}
	for _, ban := range chosen {
		if ban, err = ask[adminapi.Ban](c, http.MethodDelete, "/v1/bans/"+segment(ban.ID), nil); err != nil {
			return err
		}
		fmt.Fprintf(w, "lifted the ban on %s by %s\n", describeBanned(&ban), plain(ban.Limit))
	}
	return nil
}

func printBans(w io.Writer, all []adminapi.Ban) error {
	if len(all) == 0 {
		_, err := fmt.Fprintln(w, "no ban is in force")
		return err
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "DOMAIN\tENTRIES\tLIMIT\tBAN\tENDS IN\tID")
	for _, ban := range all {
		fmt.Fprintf(table, "%s\t%s\t%s\t#%d\t%s\t%s\n", plain(ban.Domain), describeBanned(&ban), plain(ban.Limit), ban.Count, usertext.Roughly(ban.SecondsLeft), plain(ban.ID))
	}
	return table.Flush()
}

func describeBanned(ban *adminapi.Ban) string {
	parts := make([]string, len(ban.Entries))
	for i, entry := range ban.Entries {
		parts[i] = entry.Key + "=" + entry.Value
	}
	return plain(strings.Join(parts, ","))
}
