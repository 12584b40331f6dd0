package main

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/consumerlist"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/override"
)

// maxSetTries bounds the attempts at one change. Each that fails means that another writer
// got through, so it takes this many other changes to the same record to exhaust them.
const maxSetTries = 50

// A setCommand holds the flags of consumer set or group set.
//
// The API replaces a record whole, so set reads it, changes the parts that the flags give,
// and writes it back on condition that nobody else has written it meanwhile.
type setCommand struct {
	*records
	plan      string
	group     string
	cycleDay  string
	overrides overrideFlags
}

func (r *records) newSet() *cobra.Command {
	s := &setCommand{records: r}
	cmd := &cobra.Command{
		Use:   "set DOMAIN ID",
		Short: "Create a " + r.kind + ", or change the parts that are given",
		Example: strings.ReplaceAll(`  tollgate KIND set maps acme --plan pro
  tollgate KIND set maps acme --override daily=unlimited --expires 7d
  tollgate KIND set maps acme --override fair=50 --for end_user=bob`, "KIND", r.kind),
		Args: needs(2, 2),
		RunE: s.run,
	}
	f := cmd.Flags()
	f.StringVar(&s.plan, "plan", "", "the plan's `name`")
	if r.kind == consumerKind {
		f.StringVar(&s.group, "group", "", "the group's `id`, or \"\" to leave it")
	}
	f.StringVar(&s.cycleDay, "cycle-day", "", "the `day` from 1 to 31 on which calendar months begin, or \"\" for none")
	s.overrides.add(f)
	return cmd
}

func (s *setCommand) run(cmd *cobra.Command, args []string) error {
	path := s.recordPath(args[0], args[1])
	var written adminapi.Record
	var err error
	for range maxSetTries {
		// If another writer has come between, the next try starts from what that one wrote.
		written, err = s.try(cmd, path)
		if !isRefusal(err, http.StatusPreconditionFailed) {
			break
		}
	}
	if err != nil {
		return err
	}
	for _, warning := range written.ChangeWarnings {
		fmt.Fprintln(cmd.ErrOrStderr(), "warning:", forTerminal(warning))
	}
	return s.print(cmd.OutOrStdout(), nil, written)
}

// try reads, changes and writes the record once, and returns it as it was stored.
func (s *setCommand) try(cmd *cobra.Command, path string) (adminapi.Record, error) {
	record, condition, err := s.read(path)
	if err != nil {
		return adminapi.Record{}, err
	}
	stored := record
	if err := s.change(&record, cmd.Flags()); err != nil {
		return adminapi.Record{}, err
	}
	body, err := encodeRecord(record, stored)
	if err != nil {
		return adminapi.Record{}, err
	}
	answer, _, err := s.exchange(http.MethodPut, path, condition, body)
	if err != nil {
		return adminapi.Record{}, err
	}

	if len(condition) == 0 {
		fmt.Fprintln(cmd.ErrOrStderr(), "warning: that replica is of an earlier release, "+
			"which drops any overrides that are unlimited, expire or are for one entry")
	}
	var written adminapi.Record
	err = json.Unmarshal(answer, &written)
	return written, err
}

// read returns the stored record, or an empty one if there is none. With it come the headers
// that make a write fail if that is no longer so. There are none if the replica is of the
// first release, which sends no ETag.
func (s *setCommand) read(path string) (policy.Record, http.Header, error) {
	var record policy.Record
	condition := http.Header{}

	text, header, err := s.exchange(http.MethodGet, path, nil, nil)
	if isRefusal(err, http.StatusNotFound) {
		condition.Set("If-None-Match", "*")
		return record, condition, nil
	}
	if err != nil {
		return record, nil, err
	}
	if tag := header.Get("ETag"); tag != "" {
		condition.Set("If-Match", tag)
	}
	err = json.Unmarshal(text, &record)
	return record, condition, err
}

// change sets the parts of a record that the flags give.
func (s *setCommand) change(record *policy.Record, flags *pflag.FlagSet) error {
	// An empty value clears its part, but only if it was asked for.
	if flags.Changed("plan") || s.plan != "" {
		record.Plan = s.plan
	}
	if flags.Changed("group") || s.group != "" {
		record.Group = s.group
	}
	if flags.Changed("cycle-day") || s.cycleDay != "" {
		day, err := consumerlist.ParseCycleDay(s.cycleDay)
		if err != nil {
			return fmt.Errorf("--cycle-day: %w", err)
		}
		record.CycleDay = day
	}
	overrides, err := s.overrides.apply(override.Join(record.Overrides, record.Special), time.Now())
	if err != nil {
		return err
	}
	record.Overrides, record.Special = overrides.Split()
	return nil
}

// encodeRecord returns the body of a write. The server removes special overrides only if the
// body has an empty list of them, but the first release refuses any such list. So an empty
// one is sent only if the stored record had some. The same goes for a cycle day of 0.
func encodeRecord(record, stored policy.Record) ([]byte, error) {
	body := struct {
		policy.Record
		// This hides the record's own field, so that nil is left out and an empty list is not.
		Special  override.List `json:"special_overrides,omitzero"`
		CycleDay *int          `json:"cycle_day,omitempty"`
	}{Record: record, Special: record.Special}
	if record.CycleDay != 0 || stored.CycleDay != 0 {
		body.CycleDay = &record.CycleDay
	}
	if len(stored.Special) > 0 && body.Special == nil {
		body.Special = override.List{}
	}
	return json.Marshal(body)
}
