package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"time"

	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

const timesHelp = `A time is a date such as 2027-01-31, which means its midnight in UTC, or is
written like 2027-01-31T09:00:00+09:00. --to itself is not included.`

// historyFlags are those that history and report share.
type historyFlags struct {
	client
	from   string
	to     string
	asCSV  bool
	asJSON bool
}

func (h *historyFlags) add(cmd *cobra.Command) {
	f := cmd.Flags()
	h.addFlags(f)
	f.StringVar(&h.from, "from", "", "the `time` to start at (default the oldest that is kept)")
	f.StringVar(&h.to, "to", "", "the `time` to stop before (default now)")
	f.BoolVar(&h.asCSV, "csv", false, "print CSV")
	f.BoolVar(&h.asJSON, "json", false, "print JSON")
	cmd.PreRunE = func(*cobra.Command, []string) error { return h.validate() }
}

func (h *historyFlags) validate() error {
	if h.asCSV && h.asJSON {
		return errors.New("give --csv or --json, not both")
	}
	// A span of no length would show no usage, which could be taken for a day without any.
	// A time that does not parse is left for the server to refuse.
	from, hasFrom := adminapi.ParseTime(h.from)
	to, hasTo := adminapi.ParseTime(h.to)
	if hasFrom && hasTo && from.Equal(to) {
		return errors.New("--from and --to are the same time, and --to itself is not included; " +
			"for one day, give the next as --to")
	}
	return nil
}

// noteRetention says so if the answer starts later than was asked, for want of older usage.
func (h *historyFlags) noteRetention(w io.Writer, span adminapi.Span) {
	// An answer is in whole hours at the finest, so a smaller difference is only rounding.
	if from, ok := adminapi.ParseTime(h.from); ok && span.From.Sub(from) >= time.Hour {
		fmt.Fprintf(w, "note: usage before %s is no longer kept\n", span.From.Format(time.RFC3339))
	}
}

func noteGaps(w io.Writer, gaps []adminapi.Gap) {
	for _, gap := range gaps {
		fmt.Fprintf(w, "note: this is incomplete: %s\n", gap)
	}
}

func newHistory() *cobra.Command {
	h := new(historyFlags)
	var step string
	var ofGroup bool
	cmd := &cobra.Command{
		Use:   "history DOMAIN ID",
		Short: "Show what a consumer or a group used, by the hour or day",
		Long: `Show what a consumer or a group used, by the hour or day. Its rule needs history: true.
The id is a group's if only a group has it, or with --group.

` + timesHelp,
		Example: "  tollgate history maps alice --step day --from 2027-01-01",
		Args:    needs(2, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			target := historyTarget{historyFlags: h, domain: args[0], id: args[1], step: step}
			history, err := target.fetch(ofGroup, cmd.ErrOrStderr())
			if err != nil {
				return err
			}
			h.noteRetention(cmd.ErrOrStderr(), history.Span)
			noteGaps(cmd.ErrOrStderr(), history.Gaps)
			return h.printHistory(cmd.OutOrStdout(), history)
		},
	}
	h.add(cmd)
	cmd.Flags().StringVar(&step, "step", "hour", "the `period` of each row: hour or day")
	cmd.Flags().BoolVar(&ofGroup, "group", false, "take the id for a group's, even if a consumer has it too")
	return cmd
}

// A historyTarget is whose history is asked for.
type historyTarget struct {
	*historyFlags
	domain, id, step string
}

// fetch returns a consumer's history, or a group's if that is asked for or the id is only a group's.
func (t historyTarget) fetch(ofGroup bool, notes io.Writer) (adminapi.History, error) {
	if ofGroup {
		return t.historyIn("groups")
	}
	history, err := t.historyIn("consumers")
	if err != nil {
		return history, err
	}
	isGroup, err := t.hasRecordIn("groups")
	if err != nil || !isGroup {
		return history, err
	}
	isConsumer, err := t.hasRecordIn("consumers")
	if err != nil {
		return history, err
	}
	if isConsumer || len(history.Items) > 0 {
		fmt.Fprintf(notes, "note: this is the consumer %s; --group shows the group of that id\n", forTerminal(t.id))
		return history, nil
	}
	fmt.Fprintf(notes, "note: %s is a group, so this is what its members used while they were in it\n", forTerminal(t.id))
	return t.historyIn("groups")
}

func (t historyTarget) pathIn(collection string) string {
	return domainPath(t.domain) + "/" + collection + "/" + segment(t.id)
}

func (t historyTarget) historyIn(collection string) (adminapi.History, error) {
	query := url.Values{"from": {t.from}, "to": {t.to}, "step": {t.step}}
	return ask[adminapi.History](&t.client, http.MethodGet, t.pathIn(collection)+"/history?"+query.Encode(), nil)
}

func (t historyTarget) hasRecordIn(collection string) (bool, error) {
	_, err := t.do(http.MethodGet, t.pathIn(collection), nil)
	if isRefusal(err, http.StatusNotFound) {
		return false, nil
	}
	return err == nil, err
}

func (h *historyFlags) printHistory(w io.Writer, history adminapi.History) error {
	if h.asJSON {
		return json.NewEncoder(w).Encode(history)
	}
	table := totalsTable{heading: "start"}
	for _, period := range history.Items {
		table.add(period.Start.Format(time.RFC3339), period.Totals)
	}
	if h.asCSV {
		// A program needs the same columns each time, whereas a terminal has room only for those in use.
		table.fromRules = history.Columns
		// Unlike an id, a time need not stay text in a spreadsheet.
		return table.writeCSV(w, func(start string) string { return start })
	}
	return table.writeText(w, forTerminal)
}
