package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/consumerlist"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

// A listCommand holds the flags of consumer list or group list.
type listCommand struct {
	*records
	onPlan     string
	inGroup    string
	onlyTotals bool
	asCSV      bool
}

// A listing is all the pages of a list, put together.
type listing struct {
	items []adminapi.Record
	// totals is nil if they were not asked for, or if the server cannot count.
	totals *adminapi.RecordTotals
	// members has the size of each group, if those were counted.
	members map[string]int
	// policyLost says that Redis has lost records, so the list may lack some.
	policyLost bool
}

func (r *records) newList() *cobra.Command {
	l := &listCommand{records: r}
	cmd := &cobra.Command{
		Use:   "list DOMAIN [PREFIX]",
		Short: "List " + r.kind + "s by id",
		Args:  needs(1, 2),
		RunE:  l.run,
	}
	f := cmd.Flags()
	f.StringVar(&l.onPlan, "plan", "", "only those on the plan of this `name`")
	f.BoolVar(&l.onlyTotals, "totals", false, "print only how many there are, in all and on each plan")
	if r.kind == consumerKind {
		f.StringVar(&l.inGroup, "group", "", "only the members of the group with this `id`")
		f.BoolVar(&l.asCSV, "csv", false, "print CSV, for a spreadsheet or for consumer import")
	}
	return cmd
}

func (l *listCommand) run(cmd *cobra.Command, args []string) error {
	if l.asCSV && (l.asJSON || l.onlyTotals) {
		return errors.New("--csv cannot go with --json or --totals")
	}
	list, err := l.fetch(args)
	if err != nil {
		return err
	}
	if err := l.printListing(cmd, list); err != nil {
		return err
	}

	// What is left after a loss is worth printing, but no script must take it for all there is.
	if list.policyLost {
		return fmt.Errorf("this list may lack %ss, since the store has lost records; "+
			"restore them, or run tollgate policy accept-loss", l.kind)
	}
	return nil
}

// fetch reads every page of the list for a domain and an optional prefix. For --totals, the
// first page is enough.
func (l *listCommand) fetch(args []string) (*listing, error) {
	query := url.Values{"limit": {pageSize}, "prefix": args[1:]}
	if l.onPlan != "" {
		query.Set("plan", l.onPlan)
	}
	if l.inGroup != "" {
		query.Set("group", l.inGroup)
	}

	list := &listing{members: map[string]int{}}
	for {
		isFirst := !query.Has("after")
		query.Set("totals", strconv.FormatBool(l.asksForTotals(isFirst)))
		page, err := ask[adminapi.RecordPage](&l.client, http.MethodGet, l.listPath(args[0])+"?"+query.Encode(), nil)
		if err != nil {
			return nil, err
		}
		if isFirst && l.needsTotals() && page.Totals == nil {
			return nil, fmt.Errorf("this server's release cannot filter or count %ss", l.kind)
		}
		list.add(page)
		if l.onlyTotals || page.Next == "" {
			return list, nil
		}
		query.Set("after", page.Next)
	}
}

// needsTotals reports whether the command must fail if the first page has none. That includes
// a filtered list: the first release ignores filters, and its whole list must not pass for
// the chosen part. It sends no totals either, which is how it is recognised.
func (l *listCommand) needsTotals() bool {
	isFiltered := l.onPlan != "" || l.inGroup != ""
	return l.onlyTotals || isFiltered
}

// asksForTotals reports whether a page is asked for with totals. They are of the whole list,
// so once is enough, but a table of groups also shows the members of those on each page.
func (l *listCommand) asksForTotals(isFirstPage bool) bool {
	if isFirstPage && l.needsTotals() {
		return true
	}
	if l.asJSON {
		return false
	}
	return isFirstPage || l.kind == groupKind
}

func (l *listing) add(page adminapi.RecordPage) {
	l.items = append(l.items, page.Items...)
	if page.Totals != nil {
		l.totals = page.Totals
		maps.Copy(l.members, page.Totals.Members)
	}
	if page.PolicyLost {
		l.policyLost = true
	}
}

func (l *listCommand) printListing(cmd *cobra.Command, list *listing) error {
	out := cmd.OutOrStdout()
	switch {
	case l.asCSV:
		return consumerlist.WriteCSV(out, list.items)
	case l.onlyTotals && l.asJSON:
		list.totals.Members = nil // they are of the first page's groups alone
		return json.NewEncoder(out).Encode(list.totals)
	case l.onlyTotals:
		_, err := fmt.Fprintln(out, l.describeTotals(list.totals))
		return err
	}

	err := l.print(out, list.members, list.items...)
	if list.totals != nil && !l.asJSON {
		// The totals are kept apart from the table, which scripts read.
		fmt.Fprintln(cmd.ErrOrStderr(), l.describeTotals(list.totals))
	}
	return err
}

// describeTotals gives "3 consumers: 1 on free, 2 on pro".
func (l *listCommand) describeTotals(totals *adminapi.RecordTotals) string {
	unnamed := "no plan"
	if totals.PlanFrom != "" {
		unnamed = "the plan that " + forTerminal(totals.PlanFrom) + " names"
	}
	var plans []string
	for _, plan := range slices.Sorted(maps.Keys(totals.ByPlan)) {
		name := cmp.Or(forTerminal(plan), unnamed)
		plans = append(plans, fmt.Sprintf("%d on %s", totals.ByPlan[plan], name))
	}
	text := count(totals.Total, l.kind) + ": " + strings.Join(plans, ", ")
	return strings.TrimSuffix(text, ": ") // if there are no plans to list
}
