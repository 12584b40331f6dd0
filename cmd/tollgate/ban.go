package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/calltext"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

func newBan() *cobra.Command {
	cmd := &cobra.Command{Use: "ban", Short: "List and lift bans"}
	cmd.AddCommand(newBanList(), newBanLift())
	return cmd
}

func newBanList() *cobra.Command {
	var c client
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "list [DOMAIN [k=v,k=v...]]",
		Short: "List the bans in force, or those that have these entries",
		Args:  needs(0, anyNumber),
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
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	c.addFlags(cmd.Flags())
	return cmd
}

func newBanLift() *cobra.Command {
	var c client
	cmd := &cobra.Command{
		Use:     "lift {ID | DOMAIN k=v,k=v...}",
		Short:   "Lift one ban, or all that have these entries",
		Example: "  tollgate ban lift login masked_remote_address=192.0.2.1/32",
		Args:    needs(1, anyNumber),
		RunE: func(cmd *cobra.Command, args []string) error {
			chosen, err := chooseBans(&c, args)
			if err != nil {
				return err
			}
			return liftBans(&c, cmd.OutOrStdout(), chosen)
		},
	}
	c.addFlags(cmd.Flags())
	return cmd
}

// findBans returns the bans in force that the arguments choose, from every page of the list.
func findBans(c *client, args []string) ([]adminapi.Ban, error) {
	query, err := banQuery(args)
	if err != nil {
		return nil, err
	}
	found := []adminapi.Ban{} // not nil, so that in JSON none is [] and not null
	for {
		page, err := ask[adminapi.Page[adminapi.Ban]](c, http.MethodGet, "/v1/bans?"+query.Encode(), nil)
		if err != nil {
			return nil, err
		}
		found = append(found, page.Items...)
		if page.Next == "" {
			return found, nil
		}
		query.Set("after", page.Next)
	}
}

// banQuery takes an optional domain, and then any number of descriptors, as usage does. It
// asks for the entries of them all, without regard to which descriptor each was in.
func banQuery(args []string) (url.Values, error) {
	query := url.Values{"limit": {pageSize}}
	if len(args) == 0 {
		return query, nil
	}
	query.Set("domain", args[0])
	for _, descriptor := range args[1:] {
		entries, err := calltext.Entries(descriptor)
		if err != nil {
			return nil, err
		}
		for _, entry := range entries {
			query.Add("entry", entry.Key+"="+entry.Value)
		}
	}
	return query, nil
}

// chooseBans returns the bans to lift, of which there is at least one.
func chooseBans(c *client, args []string) ([]adminapi.Ban, error) {
	// One argument alone is a ban's id. So a domain alone cannot lift all of its bans.
	if len(args) == 1 {
		return []adminapi.Ban{{ID: args[0]}}, nil
	}
	found, err := findBans(c, args)
	if err != nil {
		return nil, err
	}
	if len(found) == 0 {
		return nil, errors.New("no ban in force has that domain and those entries; see tollgate ban list")
	}
	return found, nil
}

// liftBans stops at the first that fails. Those that it has printed by then stay lifted.
func liftBans(c *client, w io.Writer, chosen []adminapi.Ban) error {
	for _, ban := range chosen {
		lifted, err := ask[adminapi.Ban](c, http.MethodDelete, "/v1/bans/"+segment(ban.ID), nil)
		if err != nil {
			return err
		}
		fmt.Fprintf(w, "lifted the ban on %s by %s\n", describeBanned(&lifted), forTerminal(lifted.Limit))
	}
	return nil
}

func printBans(w io.Writer, all []adminapi.Ban) error {
	if len(all) == 0 {
		_, err := fmt.Fprintln(w, "no ban is in force")
		return err
	}
	table := newTable(w)
	fmt.Fprintln(table, "DOMAIN\tENTRIES\tLIMIT\tBAN\tENDS IN\tID")
	for _, ban := range all {
		endsIn := usertext.Roughly(ban.SecondsLeft)
		fmt.Fprintf(table, "%s\t%s\t%s\t#%d\t%s\t%s\n",
			forTerminal(ban.Domain), describeBanned(&ban), forTerminal(ban.Limit), ban.Count, endsIn, forTerminal(ban.ID))
	}
	return table.Flush()
}

// describeBanned says who is banned, as key=value,key=value.
func describeBanned(ban *adminapi.Ban) string {
	parts := make([]string, len(ban.Entries))
	for i, entry := range ban.Entries {
		parts[i] = entry.Key + "=" + entry.Value
	}
	return forTerminal(strings.Join(parts, ","))
}
