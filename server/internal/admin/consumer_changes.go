package admin

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/override"
)

// These bound the memory of imports of consumers, however long their lists.
const maxChangesSize, maxChangesAtOnce = 2 << 20, 4

// changeConsumers makes a step's changes together, or none if any is refused.
func (a *api) changeConsumers(w http.ResponseWriter, r *http.Request) error {
	dryRun, unchecked := r.URL.Query().Get("dry_run") == "true", r.URL.Query().Get("unchecked") == "true"
	body, err := decode[adminapi.ConsumerChanges](w, r, maxChangesSize)
	if err != nil {
		return err
	}
	if len(body.Changes) > adminapi.MaxChanges {
		return invalid("a request can make %d changes, and this has %d", adminapi.MaxChanges, len(body.Changes))
	}
	var step *changeStep
	var position redis.TablePosition
	err = untilUndisturbed(policy.Consumer, func() error {
		step = &changeStep{api: a, domain: r.PathValue("domain"), unchecked: unchecked, seen: map[string]bool{}}
		if err := step.plan(r.Context(), body.Changes, dryRun); err != nil {
			return err
		}
		position, err = a.writeAfter(context.WithoutCancel(r.Context()), body.After, step.entries, step.replace)
		return err
	})
	if errors.Is(err, errRewound) {
		return refuse(http.StatusConflict, "%v", err)
	} else if err != nil {
		return err
	}
	if entries := step.entries; len(entries) > 0 {
		deleted := len(slices.DeleteFunc(slices.Clone(entries), func(e policy.Entry) bool { return e.Record != nil }))
		a.logChange(r, "consumers changed", "domain", step.domain, "set", len(entries)-deleted, "deleted", deleted,
			"first", entries[0].ID, "last", entries[len(entries)-1].ID)
	}
	return respond(w, adminapi.ChangeResults{Results: step.results, Position: position.String(), PolicyLost: position.Lost})
}

type changeStep struct {
	*api
	domain    string
	unchecked bool
	seen      map[string]bool
	groups    map[policy.Key]bool

	results  []adminapi.ChangeResult // for each change
	entries  []policy.Entry          // to write
	replaced []policy.Stored         // by each entry
}

// replace writes entries if the records that the step read are unchanged.
func (s *changeStep) replace(ctx context.Context, entries ...policy.Entry) error {
	return s.Policy.Replace(ctx, s.replaced, entries...)
}

// plan works out what each change would do. Unless it is a dry run, it lists the entries to
// write, and fails if a change is refused.
func (s *changeStep) plan(ctx context.Context, changes []adminapi.ConsumerChange, dryRun bool) error {
	stored, err := s.read(ctx, changes)
	if err != nil {
		return err
	}
	s.results = make([]adminapi.ChangeResult, len(changes))
	for i, change := range changes {
		entry := policy.Entry{Key: policy.Key{Kind: policy.Consumer, Domain: s.domain, ID: change.ID}}
		result, err := s.planOne(ctx, &entry, stored[i], change)
		switch _, refused := errors.AsType[refusal](err); {
		case refused && dryRun:
			result = adminapi.ChangeResult{Outcome: adminapi.Refused, Detail: err.Error()}
		case refused:
			return invalid("nothing was changed: consumer %.80q: %v", change.ID, err)
		case err != nil:
			return err
		case !dryRun && result.Outcome != adminapi.Unchanged:
			result.Detail = ""
			s.entries = append(s.entries, entry)
			s.replaced = append(s.replaced, stored[i])
		}
		s.results[i] = result
	}
	return nil
}

// read returns each consumer's stored value, and learns which of the groups exist. It goes
// to the table, since the store reads one record a round trip.
func (s *changeStep) read(ctx context.Context, changes []adminapi.ConsumerChange) ([]policy.Stored, error) {
	var keys []policy.Key
	s.groups = map[policy.Key]bool{}
	for _, change := range changes {
		keys = append(keys, policy.Key{Kind: policy.Consumer, Domain: s.domain, ID: change.ID})
		if change.Group != nil && *change.Group != "" {
			s.groups[policy.Key{Kind: policy.Group, Domain: s.domain, ID: *change.Group}] = false
		}
	}
	keys = slices.AppendSeq(keys, maps.Keys(s.groups))
	values, err := s.Policy.Read(ctx, keys...)
	if err != nil {
		return nil, err
	}
	for i := len(changes); i < len(keys); i++ {
		s.groups[keys[i]] = values[i] != nil
	}
	return values[:len(changes)], nil
}

// planOne gives entry the record that a change leaves.
func (s *changeStep) planOne(ctx context.Context, entry *policy.Entry, stored policy.Stored, change adminapi.ConsumerChange) (result adminapi.ChangeResult, err error) {
	if s.seen[change.ID] {
		return result, invalid("it is given twice")
	}
	s.seen[change.ID] = true
	var old policy.Record
	damaged := stored != nil && json.Unmarshal(stored, &old) != nil
	switch {
	case change.Delete && (change.Plan != nil || change.Group != nil || change.Overrides != nil || change.Replace):
		return result, invalid("a change that deletes can give nothing else")
	case change.Delete && stored == nil:
		return adminapi.ChangeResult{Outcome: adminapi.Unchanged}, nil
	case change.Delete:
		return adminapi.ChangeResult{Outcome: adminapi.Deleted}, nil
	case damaged && !change.Replace:
		return result, invalid("its stored record is damaged; delete it first")
	}
	old.Special = old.Special.Unexpired(s.now())
	if entry.Record, result.Expired, err = s.apply(old, change); err != nil {
		return result, err
	}
	switch result.Detail = differences(&old, entry.Record); {
	case stored == nil:
		result.Outcome = adminapi.Added
	case result.Detail != "" || damaged:
		result.Outcome = adminapi.Changed
	default:
		result.Outcome = adminapi.Unchanged
		return result, nil
	}
	if err := checkForm(*entry); err != nil || s.unchecked {
		return result, err
	}
	return result, s.checkReferences(ctx, policy.Entry{Key: entry.Key, Record: additions(&old, *entry.Record)}, s.groups)
}

func (s *changeStep) apply(record policy.Record, change adminapi.ConsumerChange) (_ *policy.Record, expired int, _ error) {
	if change.Replace {
		record = policy.Record{}
	}
	record.Plan, record.Group = *cmp.Or(change.Plan, &record.Plan), *cmp.Or(change.Group, &record.Group)
	all := override.Join(record.Overrides, record.Special).Without(func(o override.Override) bool {
		_, given := change.Overrides[o.Limit]
		return given
	})
	for limit, text := range change.Overrides {
		given, err := override.Parse(limit, text)
		if err == nil {
			err = given.Validate()
		}
		if err != nil {
			return nil, 0, invalid("override.%.80s: %v", limit, err)
		}
		if slices.ContainsFunc(given, func(o override.Override) bool { _, value := o.Entry(); return value == adminapi.Mask }) {
			return nil, 0, invalid("override.%.80s: whom it is for is masked; list the consumers with the full admin token", limit)
		}
		lasting := given.Unexpired(s.now())
		all, expired = append(all, lasting...), expired+len(given)-len(lasting)
	}
	record.Overrides, record.Special = all.Split()
	if text, err := json.Marshal(record); err != nil || len(text) > maxRecordSize {
		return nil, 0, invalid("the record would be past the limit of %d KiB", maxRecordSize>>10)
	}
	return &record, expired, nil
}

// differences names the parts as a list's columns do, and is "" for equal records.
func differences(old, record *policy.Record) string {
	var parts []string
	compare := func(part, was, is string) {
		if was != is {
			parts = append(parts, fmt.Sprintf("%s %s -> %s", part, cmp.Or(was, "(none)"), cmp.Or(is, "(none)")))
		}
	}
	compare("plan", old.Plan, record.Plan)
	compare("group", old.Group, record.Group)
	had, has := override.Join(old.Overrides, old.Special), override.Join(record.Overrides, record.Special)
	var limits []string
	for _, o := range slices.Concat(had, has) {
		limits = append(limits, o.Limit)
	}
	slices.Sort(limits)
	for _, limit := range slices.Compact(limits) {
		compare("override."+limit, had.Text(limit), has.Text(limit))
	}
	return strings.Join(parts, ", ")
}
