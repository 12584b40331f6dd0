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

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

// records are the commands on consumers or on groups.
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
	cmd.AddCommand(r.newSet(),
		&cobra.Command{Use: "get DOMAIN ID", Short: "Show a " + kind, Args: needs(2, 2), RunE: r.get},
		&cobra.Command{Use: "list DOMAIN [PREFIX]", Short: "List " + kind + "s by id", Args: needs(1, 2), RunE: r.list},
		&cobra.Command{Use: "delete DOMAIN ID", Short: "Delete a " + kind, Args: needs(2, 2), RunE: r.delete})
	return cmd
}

func (r *records) collection(domain string) string {
	return "/v1/domains/" + url.PathEscape(domain) + "/" + r.kind + "s"
}

// path also escapes dots, which a server would take for a step in the path.
func (r *records) path(args []string) string {
	return r.collection(args[0]) + "/" + strings.ReplaceAll(url.PathEscape(args[1]), ".", "%2E")
}

func (r *records) newSet() *cobra.Command {
	var plan, group string
	var overrides []string
	cmd := &cobra.Command{
		Use: "set DOMAIN ID", Short: "Create a " + r.kind + ", or change the parts that are given", Args: needs(2, 2),
		Example: "  tollgate " + r.kind + " set maps acme --plan pro",
		RunE: func(cmd *cobra.Command, args []string) error {
			record, err := ask[adminapi.Record](&r.client, http.MethodGet, r.path(args), nil)
			if refusal, ok := errors.AsType[*apiError](err); err != nil && (!ok || refusal.status != http.StatusNotFound) {
				return err
			}
			if cmd.Flags().Changed("plan") || plan != "" {
				record.Plan = plan
			}
			if cmd.Flags().Changed("group") || group != "" {
				record.Group = group
			}
			if record.Overrides, err = withOverrides(record.Overrides, overrides); err != nil {
				return err
			}
			body, err := json.Marshal(record.Record)
			if err == nil {
				record, err = ask[adminapi.Record](&r.client, http.MethodPut, r.path(args), body)
			}
			if err != nil {
				return err
			}
			return r.print(cmd.OutOrStdout(), record)
		},
	}
	cmd.Flags().StringVar(&plan, "plan", "", "the plan's `name`")
	if r.kind == "consumer" {
		cmd.Flags().StringVar(&group, "group", "", "the group's `id`, or \"\" to leave it")
		cmd.Flags().StringSliceVar(&overrides, "override", nil, "`LIMIT=AMOUNT` in place of the plan's, or LIMIT= to remove that")
	}
	return cmd
}

func withOverrides(existing map[string]config.Amount, changes []string) (map[string]config.Amount, error) {
	overrides := map[string]config.Amount{}
	maps.Copy(overrides, existing)
	for _, change := range changes {
		name, text, ok := strings.Cut(change, "=")
		if ok && text == "" {
			delete(overrides, name)
			continue
		}
		amount, err := config.ParseAmount(text)
		if err != nil {
			return nil, fmt.Errorf("--override %s: write LIMIT=AMOUNT, where the amount %w", change, err)
		}
		overrides[name] = amount
	}
	return overrides, nil
}

func (r *records) get(cmd *cobra.Command, args []string) error {
	record, err := ask[adminapi.Record](&r.client, http.MethodGet, r.path(args), nil)
	if err != nil {
		return err
	}
	return r.print(cmd.OutOrStdout(), record)
}

func (r *records) list(cmd *cobra.Command, args []string) error {
	var all []adminapi.Record
	for query := (url.Values{"limit": {"1000"}, "prefix": args[1:]}); ; {
		page, err := ask[adminapi.Page[adminapi.Record]](&r.client, http.MethodGet, r.collection(args[0])+"?"+query.Encode(), nil)
		if err != nil {
			return err
		}
		if all = append(all, page.Items...); page.Next == "" {
			return r.print(cmd.OutOrStdout(), all...)
		}
		query.Set("after", page.Next)
	}
}

func (r *records) delete(cmd *cobra.Command, args []string) error {
	_, err := r.do(http.MethodDelete, r.path(args), nil)
	if err == nil && !r.asJSON {
		fmt.Fprintf(cmd.OutOrStdout(), "deleted %s %s\n", r.kind, plain(args[1]))
	}
	return err
}

func (r *records) print(w io.Writer, all ...adminapi.Record) (err error) {
	if r.asJSON {
		for i := 0; i < len(all) && err == nil; i++ {
			err = json.NewEncoder(w).Encode(all[i])
		}
		return err
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	row := func(cells ...string) {
		if r.kind == "group" {
			cells = slices.Delete(cells, 2, 4)
		}
		fmt.Fprintln(table, strings.TrimRight(strings.Join(cells, "\t"), "\t"))
	}
	row("ID", "PLAN", "GROUP", "OVERRIDES")
	for _, record := range all {
		var overrides []string
		for _, name := range slices.Sorted(maps.Keys(record.Overrides)) {
			overrides = append(overrides, plain(name)+"="+record.Overrides[name].String())
		}
		row(plain(record.ID), cmp.Or(plain(record.Plan), "(default)"), cmp.Or(plain(record.Group), "-"),
			cmp.Or(strings.Join(overrides, ","), "-"), record.Warning)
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
