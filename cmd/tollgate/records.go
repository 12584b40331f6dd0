package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/override"
)

// records are the commands on consumers or on groups.
type records struct {
	client
	kind   string
	asJSON bool
	// These choose what list shows.
	onPlan, inGroup string
	onlyTotals      bool
	// policyLost is set by a page that may lack records.
	policyLost bool
}

func newRecords(kind, short string) *cobra.Command {
	r := &records{kind: kind}
	cmd := &cobra.Command{Use: kind, Short: short}
	r.addFlags(cmd.PersistentFlags())
	cmd.PersistentFlags().BoolVar(&r.asJSON, "json", false, "print JSON, a record to a line")
	cmd.AddCommand(r.newSet(),
		&cobra.Command{Use: "get DOMAIN ID", Short: "Show a " + kind, Args: needs(2, 2), RunE: r.get},
		r.newList(),
		&cobra.Command{Use: "delete DOMAIN ID", Short: "Delete a " + kind, Args: needs(2, 2), RunE: r.delete})
	if kind == "consumer" {
		r.addListFiles(cmd)
		cmd.AddCommand(r.newTop())
	}
	return cmd
}

func (r *records) collection(domain string) string {
	return "/v1/domains/" + segment(domain) + "/" + r.kind + "s"
}

func (r *records) path(args []string) string { return r.collection(args[0]) + "/" + segment(args[1]) }

func (r *records) get(cmd *cobra.Command, args []string) error {
	record, err := ask[adminapi.Record](&r.client, http.MethodGet, r.path(args), nil)
	if err != nil {
		return err
	}
	return r.print(cmd.OutOrStdout(), nil, record)
}

func (r *records) newList() *cobra.Command {
	cmd := &cobra.Command{Use: "list DOMAIN [PREFIX]", Short: "List " + r.kind + "s by id", Args: needs(1, 2), RunE: r.list}
	cmd.Flags().StringVar(&r.onPlan, "plan", "", "only those on the plan of this `name`")
	if r.kind == "consumer" {
		cmd.Flags().StringVar(&r.inGroup, "group", "", "only the members of the group with this `id`")
	}
	cmd.Flags().BoolVar(&r.onlyTotals, "totals", false, "print only how many there are, in all and on each plan")
	return cmd
}

// eachPage fetches what the arguments and flags of list choose. A page has totals if it is
// the first of a table or of a filtered list, or if it is a table of groups.
func (r *records) eachPage(args []string, take func(adminapi.RecordPage) error) error {
	query, filtered := url.Values{"limit": {"1000"}, "prefix": args[1:]}, false
	for name, value := range map[string]string{"plan": r.onPlan, "group": r.inGroup} {
		if value != "" {
			query[name], filtered = []string{value}, true
		}
	}
	for first := true; ; first = false {
		needed := first && (filtered || r.onlyTotals)
		query.Set("totals", strconv.FormatBool(needed || !r.asJSON && (first || r.kind == "group")))
		page, err := ask[adminapi.RecordPage](&r.client, http.MethodGet, r.collection(args[0])+"?"+query.Encode(), nil)
		if err != nil {
			return err
		}
		// The first release ignores filters, and its whole list must not pass for the chosen part.
		if needed && page.Totals == nil {
			return errors.New("this server's release cannot filter or count " + r.kind + "s")
		}
		r.policyLost = r.policyLost || page.PolicyLost
		if err := take(page); err != nil || r.onlyTotals || page.Next == "" {
			return err
		}
		query.Set("after", page.Next)
	}
}

func (r *records) list(cmd *cobra.Command, args []string) error {
	var all []adminapi.Record
	var totals *adminapi.RecordTotals
	members := map[string]int{}
	err := r.eachPage(args, func(page adminapi.RecordPage) error {
		if all = append(all, page.Items...); page.Totals != nil {
			totals = page.Totals
			maps.Copy(members, totals.Members)
		}
		return nil
	})
	switch out := cmd.OutOrStdout(); {
	case err != nil:
	case r.onlyTotals && r.asJSON:
		totals.Members = nil
		err = json.NewEncoder(out).Encode(totals)
	case r.onlyTotals:
		_, err = fmt.Fprintln(out, r.describeTotals(totals))
	default:
		if err = r.print(out, members, all...); totals != nil && !r.asJSON {
			fmt.Fprintln(cmd.ErrOrStderr(), r.describeTotals(totals)) // apart from the table, which scripts read
		}
	}
	return cmp.Or(err, r.checkListIsWhole())
}

// checkListIsWhole fails a list that was printed after a loss, so that no script takes it for all there is.
func (r *records) checkListIsWhole() error {
	if !r.policyLost {
		return nil
	}
	return errors.New("this list may lack " + r.kind + "s, since Redis has lost records; restore them, or run tollgate policy accept-loss")
}

func (r *records) describeTotals(totals *adminapi.RecordTotals) string {
	var plans []string
	for _, plan := range slices.Sorted(maps.Keys(totals.ByPlan)) {
		plans = append(plans, fmt.Sprintf("%d on %s", totals.ByPlan[plan], cmp.Or(plain(plan), "no plan")))
	}
	return strings.TrimSuffix(count(totals.Total, r.kind)+": "+strings.Join(plans, ", "), ": ")
}

func (r *records) delete(cmd *cobra.Command, args []string) error {
	_, header, err := r.exchange(http.MethodDelete, r.path(args), nil, nil)
	if err != nil {
		return err
	}
	out, said := cmd.OutOrStdout(), "deleted "+r.kind+" "+plain(args[1])
	members, err := strconv.Atoi(header.Get(adminapi.MembersHeader))
	switch {
	case err == nil && members > 0:
		said += "; its " + count(members, "member") + " will carry on without it"
		if r.asJSON {
			out = cmd.ErrOrStderr()
		}
	case r.asJSON:
		return nil
	case err == nil:
		said += ", which had no members"
	}
	_, err = fmt.Fprintln(out, said)
	return err
}

// print gives groups a column of their members, if those were counted.
func (r *records) print(w io.Writer, members map[string]int, all ...adminapi.Record) (err error) {
	if r.asJSON {
		for i := 0; i < len(all) && err == nil; i++ {
			err = json.NewEncoder(w).Encode(all[i])
		}
		return err
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	row := func(id, plan, group, size, overrides, warning string) {
		cells := []string{id, plan, group, overrides, warning}
		if len(members) > 0 {
			cells[2] = size
		} else if r.kind == "group" {
			cells = slices.Delete(cells, 2, 3)
		}
		fmt.Fprintln(table, strings.TrimRight(strings.Join(cells, "\t"), "\t"))
	}
	row("ID", "PLAN", "GROUP", "MEMBERS", "OVERRIDES", "")
	for _, record := range all {
		var overrides []string
		for _, o := range override.Join(record.Overrides, record.Special) {
			overrides = append(overrides, plain(o.Limit)+"="+o.Terms())
		}
		row(plain(record.ID), cmp.Or(plain(record.Plan), "(default)"), cmp.Or(plain(record.Group), "-"),
			strconv.Itoa(members[record.ID]), cmp.Or(strings.Join(overrides, ","), "-"), record.Warning)
	}
	return table.Flush()
}

// plain quotes text that would otherwise act on a terminal.
func plain(text string) string {
	if strings.ContainsFunc(text, func(r rune) bool { return !strconv.IsPrint(r) }) {
		return strconv.Quote(text)
	}
	return text
}
