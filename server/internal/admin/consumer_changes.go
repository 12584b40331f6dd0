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
const (
	maxChangesSize   = 2 << 20
	maxChangesAtOnce = 4
)

// changeConsumers makes a step's changes together, or none if any is refused.
func (a *api) changeConsumers(w http.ResponseWriter, r *http.Request) error {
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
		// Each try starts afresh, since the records that the last one read have changed.
		step = &changeStep{
			api:       a,
			domain:    r.PathValue("domain"),
			dryRun:    isTrue(r, "dry_run"),
			unchecked: isTrue(r, "unchecked"),
			seen:      map[string]bool{},
			review:    a.reviewOf(r.PathValue("domain")),
		}
		if err := step.plan(r.Context(), body.Changes); err != nil {
			return err
		}
		// Once begun, the write is finished even if the caller goes.
		position, err = a.writeAfter(context.WithoutCancel(r.Context()), body.After, step.entries, step.replace)
		return err
	})
	if errors.Is(err, errRewound) {
		return refuse(http.StatusConflict, "%v", err)
	}
	if err != nil {
		return err
	}
	step.logWritten(r)
	return respond(w, adminapi.ChangeResults{Results: step.results, Position: position.String(), PolicyLost: position.Lost})
}

// A changeStep is one try at one request's changes. It reads the records, works out what
// each change leaves, and writes them all on the condition that none has changed since.
type changeStep struct {
	*api
	domain    string
	dryRun    bool                // nothing is written, and a refused change is only a result
	unchecked bool                // plans, limits and groups need not exist
	seen      map[string]bool     // the ids so far
	groups    map[policy.Key]bool // whether each exists
	review    recordReview

	results  []adminapi.ChangeResult // for each change
	entries  []policy.Entry          // to write
	replaced []policy.Stored         // by each entry
}

func (s *changeStep) logWritten(r *http.Request) {
	if len(s.entries) == 0 {
		return
	}
	deleted := 0
	for _, entry := range s.entries {
		if entry.Record == nil {
			deleted++
		}
	}
	s.logChange(r, "consumers changed", "domain", s.domain, "set", len(s.entries)-deleted, "deleted", deleted,
		"first", s.entries[0].ID, "last", s.entries[len(s.entries)-1].ID)
}

// replace writes entries if the records that the step read are unchanged.
func (s *changeStep) replace(ctx context.Context, entries ...policy.Entry) error {
	return s.Policy.Replace(ctx, s.replaced, entries...)
}

// plan works out what each change would do. Unless it is a dry run, it lists the entries to
// write, and fails if a change is refused.
func (s *changeStep) plan(ctx context.Context, changes []adminapi.ConsumerChange) error {
	stored, err := s.read(ctx, changes)
	if err != nil {
		return err
	}
	s.results = make([]adminapi.ChangeResult, len(changes))
	for i, change := range changes {
		entry := policy.Entry{Key: policy.Key{Kind: policy.Consumer, Domain: s.domain, ID: change.ID}}
		result, err := s.planOne(ctx, &entry, stored[i], change)
		refused := isRefusal(err)
		switch {
		case refused && s.dryRun:
			result = adminapi.ChangeResult{Outcome: adminapi.Refused, Detail: err.Error()}
		case refused:
			return invalid("nothing was changed: consumer %.80q: %v", change.ID, err)
		case err != nil:
			return err
		case !s.dryRun && result.Outcome != adminapi.Unchanged:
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
	// The groups were read in the same trip, after the consumers.
	for i := len(changes); i < len(keys); i++ {
		s.groups[keys[i]] = values[i] != nil
	}
	return values[:len(changes)], nil
}

// planOne gives entry the record that a change leaves.
func (s *changeStep) planOne(
	ctx context.Context, entry *policy.Entry, stored policy.Stored, change adminapi.ConsumerChange,
) (result adminapi.ChangeResult, err error) {
	if s.seen[change.ID] {
		return result, invalid("it is given twice")
	}
	s.seen[change.ID] = true
	if change.Delete {
		return planDeletion(stored, change)
	}
	var old policy.Record
	damaged := false
	if stored != nil {
		damaged = json.Unmarshal(stored, &old) != nil
	}
	if damaged && !change.Replace {
		return result, invalid("its stored record is damaged; delete it first")
	}
	old.Special = old.Special.Unexpired(s.now())
	if entry.Record, result.Expired, err = s.apply(old, change); err != nil {
		return result, err
	}
	result.Detail = differences(&old, entry.Record)
	switch {
	case stored == nil:
		result.Outcome = adminapi.Added
	case result.Detail != "" || damaged:
		result.Outcome = adminapi.Changed
	default:
		result.Outcome = adminapi.Unchanged
		return result, nil
	}
	if err := checkForm(*entry); err != nil {
		return result, err
	}
	result.Warnings = s.review.surprises(&old, *entry)
	// A list may be a backup, or may quote its spaces on purpose, so such an id is not refused.
	if padding := describePadding(entry.Key); stored == nil && padding != "" {
		result.Warnings = append(result.Warnings, padding)
	}
	if s.unchecked {
		return result, nil
	}
	added := policy.Entry{Key: entry.Key, Record: additions(&old, *entry.Record)}
	return result, s.checkReferences(ctx, added, s.groups)
}

func planDeletion(stored policy.Stored, change adminapi.ConsumerChange) (adminapi.ChangeResult, error) {
	givesMore := change.Plan != nil || change.Group != nil || change.CycleDay != nil || change.Overrides != nil || change.Replace
	switch {
	case givesMore:
		return adminapi.ChangeResult{}, invalid("a change that deletes can give nothing else")
	case stored == nil:
		return adminapi.ChangeResult{Outcome: adminapi.Unchanged}, nil
	}
	return adminapi.ChangeResult{Outcome: adminapi.Deleted}, nil
}

// apply returns the record that a change leaves, and how many of the change's overrides it
// left out because they have expired. What the change does not mention stays.
func (s *changeStep) apply(record policy.Record, change adminapi.ConsumerChange) (_ *policy.Record, expired int, _ error) {
	if change.Replace {
		record = policy.Record{}
	}
	if change.Plan != nil {
		record.Plan = *change.Plan
	}
	if change.Group != nil {
		record.Group = *change.Group
	}
	if change.CycleDay != nil {
		record.CycleDay = *change.CycleDay
	}
	// A change that names a limit replaces all of that limit's overrides.
	all := override.Join(record.Overrides, record.Special).Without(func(o override.Override) bool {
		_, given := change.Overrides[o.Limit]
		return given
	})
	for limit, text := range change.Overrides {
		given, err := parseOverrides(limit, text)
		if err != nil {
			return nil, 0, err
		}
		lasting := given.Unexpired(s.now())
		all = append(all, lasting...)
		expired += len(given) - len(lasting)
	}
	record.Overrides, record.Special = all.Split()
	text, err := json.Marshal(record)
	if err != nil || len(text) > maxRecordSize {
		return nil, 0, invalid("the record would be past the limit of %d KiB", maxRecordSize/kibibyte)
	}
	return &record, expired, nil
}

func parseOverrides(limit, text string) (override.List, error) {
	given, err := override.Parse(limit, text)
	if err == nil {
		err = given.Validate()
	}
	if err != nil {
		return nil, invalid("override.%.80s: %v", limit, err)
	}
	if slices.ContainsFunc(given, isMasked) {
		return nil, invalid("override.%.80s: whom it is for is masked; list the consumers with the full admin token", limit)
	}
	return given, nil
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
	compare("cycle_day", adminapi.CycleDayText(old.CycleDay), adminapi.CycleDayText(record.CycleDay))
	had := override.Join(old.Overrides, old.Special)
	has := override.Join(record.Overrides, record.Special)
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
