package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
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
		Use:   "list [DOMAIN [k=v,k=v... | TEXT]]",
		Short: "List the bans in force, or those on these entries",
		Long: `List the bans in force, or those on these entries. A consumer's entry also finds the ban
of its group. In place of entries, give an address, a consumer's id, or a part of a value.`,
		Example: "  tollgate ban list login 192.0.2.1",
		Args:    needs(0, anyNumber),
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
	var reset bool
	cmd := &cobra.Command{
		Use:     "lift {ID | DOMAIN k=v,k=v... | DOMAIN ADDRESS}",
		Short:   "Lift one ban, or all that are on these entries",
		Example: "  tollgate ban lift login masked_remote_address=192.0.2.1/32\n  tollgate ban lift login 192.0.2.1 --reset",
		Args:    needs(1, anyNumber),
		RunE: func(cmd *cobra.Command, args []string) error {
			chosen, err := chooseBans(&c, args)
			if err != nil {
				return err
			}
			return liftBans(&c, cmd.OutOrStdout(), chosen, reset)
		},
	}
	cmd.Flags().BoolVar(&reset, "reset", false, "also forget the usage of each banned bucket")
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
	if isSearch(args) {
		query.Set("search", args[1])
		return query, nil
	}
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

// isSearch reports whether the arguments are a domain, and one text that is no entry.
func isSearch(args []string) bool { return len(args) == 2 && !strings.Contains(args[1], "=") }

// chooseBans returns the bans to lift, of which there is at least one.
func chooseBans(c *client, args []string) ([]adminapi.Ban, error) {
	// One argument alone is a ban's id. So a domain alone cannot lift all of its bans.
	if len(args) == 1 {
		return []adminapi.Ban{{ID: args[0]}}, nil
	}
	// A part of a value could choose bans that nobody meant.
	if _, err := netip.ParseAddr(args[1]); isSearch(args) && err != nil {
		return nil, fmt.Errorf("%q is neither key=value nor an address; tollgate ban list can search for it", args[1])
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
func liftBans(c *client, w io.Writer, chosen []adminapi.Ban, reset bool) error {
	for _, ban := range chosen {
		path := "/v1/bans/" + segment(ban.ID)
		if reset {
			path += "?reset=true"
		}
		lifted, err := ask[adminapi.LiftedBan](c, http.MethodDelete, path, nil)
		if err != nil {
			return err
		}
		fmt.Fprintf(w, "lifted the ban on %s by %s\n", describeBanned(&lifted.Ban), forTerminal(lifted.Limit))
		switch {
		case lifted.WasReset:
			fmt.Fprintln(w, "reset its bucket")
		case reset:
			return errors.New("the server is of an earlier release, and reset nothing; use tollgate reset")
		case lifted.StillSpent:
			fmt.Fprintf(w, "its bucket is still spent for %s, so its calls are denied and it can be banned again\n", usertext.Roughly(lifted.WaitSeconds))
			fmt.Fprintf(w, "to reset that too: tollgate ban lift %s --reset\n", forTerminal(lifted.ID))
		}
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
