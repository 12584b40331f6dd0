package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/override"
)

// Each try that fails means that another writer got through.
const maxSetTries = 50

func (r *records) newSet() *cobra.Command {
	var plan, group string
	var overrides overrideFlags
	cmd := &cobra.Command{
		Use: "set DOMAIN ID", Short: "Create a " + r.kind + ", or change the parts that are given", Args: needs(2, 2),
		Example: strings.ReplaceAll(`  tollgate KIND set maps acme --plan pro
  tollgate KIND set maps acme --override daily=unlimited --expires 7d
  tollgate KIND set maps acme --override fair=50 --for end_user=bob`, "KIND", r.kind),
		RunE: func(cmd *cobra.Command, args []string) error {
			record, err := r.edit(cmd.ErrOrStderr(), r.path(args), func(record *policy.Record) error {
				if cmd.Flags().Changed("plan") || plan != "" {
					record.Plan = plan
				}
				if cmd.Flags().Changed("group") || group != "" {
					record.Group = group
				}
				all, err := overrides.apply(override.Join(record.Overrides, record.Special), time.Now())
				record.Overrides, record.Special = all.Split()
				return err
			})
			if err != nil {
				return err
			}
			return r.print(cmd.OutOrStdout(), nil, record)
		},
	}
	cmd.Flags().StringVar(&plan, "plan", "", "the plan's `name`")
	if r.kind == "consumer" {
		cmd.Flags().StringVar(&group, "group", "", "the group's `id`, or \"\" to leave it")
	}
	cmd.Flags().StringSliceVar(&overrides.changes, "override", nil, "`LIMIT=AMOUNT` or LIMIT=unlimited in place of the plan's, or LIMIT= to remove that")
	cmd.Flags().StringVar(&overrides.expires, "expires", "", "`when` the overrides given end: 12h, 7d, 2027-01-31 (as it starts, in UTC) or an RFC 3339 time")
	cmd.Flags().StringVar(&overrides.entry, "for", "", "keep the overrides given to the bucket of one `key=value`, such as end_user=bob")
	return cmd
}

// edit changes a record, or a new one. If another writer comes between, it starts again from theirs.
func (r *records) edit(warnings io.Writer, path string, change func(*policy.Record) error) (written adminapi.Record, err error) {
	for range maxSetTries {
		if written, err = r.editOnce(warnings, path, change); !isRefusal(err, http.StatusPreconditionFailed) {
			break
		}
	}
	return written, err
}

func (r *records) editOnce(warnings io.Writer, path string, change func(*policy.Record) error) (written adminapi.Record, err error) {
	var record policy.Record
	condition := http.Header{}
	text, header, err := r.exchange(http.MethodGet, path, nil, nil)
	if isRefusal(err, http.StatusNotFound) {
		condition.Set("If-None-Match", "*")
		text, err = []byte("{}"), nil
	} else if tag := header.Get("ETag"); tag != "" {
		condition.Set("If-Match", tag)
	}
	if err != nil {
		return written, err
	}
	if err := json.Unmarshal(text, &record); err != nil {
		return written, err
	}
	hadSpecial := len(record.Special) > 0
	if err := change(&record); err != nil {
		return written, err
	}

	// Special overrides go only if the body has an empty list, and the first release refuses any list.
	body := struct {
		policy.Record
		Special override.List `json:"special_overrides,omitzero"`
	}{record, record.Special}
	if hadSpecial && body.Special == nil {
		body.Special = override.List{}
	}
	if text, err = json.Marshal(body); err != nil {
		return written, err
	}
	if text, _, err = r.exchange(http.MethodPut, path, condition, text); err != nil {
		return written, err
	}
	if len(condition) == 0 {
		fmt.Fprintln(warnings, "warning: that replica is of an earlier release, which drops any overrides that are unlimited, expire or are for one entry")
	}
	err = json.Unmarshal(text, &written)
	return written, err
}

type overrideFlags struct {
	changes        []string
	expires, entry string
}

// apply returns a record's overrides as the flags leave them.
func (f *overrideFlags) apply(all override.List, now time.Time) (override.List, error) {
	if len(f.changes) == 0 && (f.expires != "" || f.entry != "") {
		return nil, errors.New("--expires and --for need an --override to apply to")
	}
	expires, err := parseExpiry(f.expires, now)
	if err != nil {
		return nil, err
	}
	var added override.List
	for _, change := range f.changes {
		name, text, ok := strings.Cut(change, "=")
		if !ok {
			return nil, fmt.Errorf("--override %s: write LIMIT=AMOUNT", change)
		}
		given, err := override.Parse(name, text)
		if err != nil {
			return nil, fmt.Errorf("--override %s: %w", change, err)
		}
		if len(given) == 0 {
			isRemoved := func(o override.Override) bool { return o.Limit == name && o.For == f.entry }
			all, added = all.Without(isRemoved), added.Without(isRemoved)
		}
		for _, o := range given {
			if f.entry != "" {
				o.For = f.entry
			}
			if f.expires != "" {
				o.Expires = expires
			}
			added = append(added.Without(o.Replaces), o)
		}
	}
	// A lasting amount is meant to apply now, so it also ends a temporary one.
	all = all.Without(func(old override.Override) bool {
		return slices.ContainsFunc(added, func(o override.Override) bool {
			return o.Replaces(old) || o.Limit == old.Limit && o.For == old.For && o.Expires.IsZero()
		})
	})
	return append(all, added...), added.Validate()
}

var daysSyntax = regexp.MustCompile(`^(\d{1,5})d$`)

// parseExpiry returns the zero time for no text.
func parseExpiry(text string, now time.Time) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	now = now.Round(time.Second)
	if days := daysSyntax.FindStringSubmatch(text); days != nil {
		n, _ := strconv.Atoi(days[1])
		return now.UTC().AddDate(0, 0, n), nil
	}
	if duration, err := time.ParseDuration(text); err == nil {
		return now.Add(duration), nil
	}
	at, err := override.ParseTime(text)
	if err != nil {
		return at, fmt.Errorf("--expires: %w, or a duration such as 12h or 7d", err)
	}
	return at, nil
}
