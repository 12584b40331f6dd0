package main

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/override"
)

// The kinds of record. Each is also the name of its command, and the noun in its messages.
const (
	consumerKind = "consumer"
	groupKind    = "group"
)

// records holds what the commands on consumers share, or else those on groups. The two sets
// are alike, but that only consumers can be in a group, be imported, or be ranked by top.
type records struct {
	client
	kind   string
	asJSON bool
}

func newRecords(kind, short string) *cobra.Command {
	r := &records{kind: kind}
	cmd := &cobra.Command{Use: kind, Short: short}
	r.addFlags(cmd.PersistentFlags())
	cmd.PersistentFlags().BoolVar(&r.asJSON, "json", false, "print JSON, a record to a line")
	cmd.AddCommand(r.newSet(), r.newGet(), r.newList(), r.newDelete())
	if kind == consumerKind {
		cmd.AddCommand(r.newImport(), r.newTop())
	}
	return cmd
}

// listPath returns the API's path for all of a domain's records of this kind.
func (r *records) listPath(domain string) string {
	return domainPath(domain) + "/" + r.kind + "s"
}

func (r *records) recordPath(domain, id string) string {
	return r.listPath(domain) + "/" + segment(id)
}

func (r *records) newGet() *cobra.Command {
	return &cobra.Command{
		Use:   "get DOMAIN ID",
		Short: "Show a " + r.kind,
		Args:  needs(2, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			record, err := ask[adminapi.Record](&r.client, http.MethodGet, r.recordPath(args[0], args[1]), nil)
			if err != nil {
				return err
			}
			return r.print(cmd.OutOrStdout(), nil, record)
		},
	}
}

func (r *records) newDelete() *cobra.Command {
	return &cobra.Command{
		Use:   "delete DOMAIN ID",
		Short: "Delete a " + r.kind,
		Args:  needs(2, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			return r.delete(cmd, args[0], args[1])
		},
	}
}

func (r *records) delete(cmd *cobra.Command, domain, id string) error {
	_, header, err := r.exchange(http.MethodDelete, r.recordPath(domain, id), nil, nil)
	if err != nil {
		return err
	}

	// Only the answer for a group has this header.
	members, err := strconv.Atoi(header.Get(adminapi.MembersHeader))
	wereCounted := err == nil
	leavesMembers := wereCounted && members > 0

	message := "deleted " + r.kind + " " + forTerminal(id)
	if leavesMembers {
		message += "; its " + count(members, "member") + " will carry on without it"
	} else if wereCounted {
		message += ", which had no members"
	}

	out := cmd.OutOrStdout()
	if r.asJSON {
		// There is no record to print. Members that are left behind still deserve a warning,
		// which must stay out of the way of whatever reads the JSON.
		if !leavesMembers {
			return nil
		}
		out = cmd.ErrOrStderr()
	}
	_, err = fmt.Fprintln(out, message)
	return err
}

// print prints records as JSON or as a table. members has the size of each group, by its id,
// and is empty if those were not counted.
func (r *records) print(w io.Writer, members map[string]int, all ...adminapi.Record) error {
	if r.asJSON {
		return printJSONLines(w, all)
	}

	table := newTable(w)
	hasCycles := slices.ContainsFunc(all, func(record adminapi.Record) bool { return record.CycleDay != 0 })
	printRow := func(id, plan, group, size, cycleDay, overrides, warning string) {
		// The third column is a group's size or a consumer's group. Groups that were not
		// counted have neither.
		cells := []string{id, plan}
		if len(members) > 0 {
			cells = append(cells, size)
		} else if r.kind == consumerKind {
			cells = append(cells, group)
		}
		if hasCycles {
			cells = append(cells, cycleDay)
		}
		cells = append(cells, overrides, warning)
		// Most rows have no warning, and a tab before it would leave spaces at their ends.
		fmt.Fprintln(table, strings.TrimRight(strings.Join(cells, "\t"), "\t"))
	}

	printRow("ID", "PLAN", "GROUP", "MEMBERS", "CYCLE DAY", "OVERRIDES", "")
	for _, record := range all {
		plan := cmp.Or(forTerminal(record.Plan), "(default)")
		if record.PlanFrom != "" {
			plan = "(from " + forTerminal(record.PlanFrom) + ")"
		}
		cycleDay := cmp.Or(adminapi.CycleDayText(record.CycleDay), "-")
		group := cmp.Or(forTerminal(record.Group), "-")
		size := strconv.Itoa(members[record.ID])
		printRow(forTerminal(record.ID), plan, group, size, cycleDay, describeOverrides(record), record.Warning)
	}
	return table.Flush()
}

func describeOverrides(record adminapi.Record) string {
	var parts []string
	for _, o := range override.Join(record.Overrides, record.Special) {
		parts = append(parts, forTerminal(o.Limit)+"="+o.Terms())
	}
	return cmp.Or(strings.Join(parts, ","), "-")
}
