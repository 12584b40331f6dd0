package admin

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/background"
	"github.com/tollgate-rls/tollgate/internal/override"
)

const maxRecordSize = 64 << 10

// A collection is the consumers or the groups. Records of a domain that has left
// the rules can still be read and deleted.
type collection struct {
	*api
	kind policy.Kind
}

func (c collection) key(r *http.Request) policy.Key {
	return policy.Key{Kind: c.kind, Domain: r.PathValue("domain"), ID: r.PathValue("id")}
}

// views describes entries of one domain, without the overrides that have expired.
func (c collection) views(r *http.Request, entries ...policy.Entry) []adminapi.Record {
	return c.viewsAfter(r, nil, entries)
}

// viewsAfter is views for the answer to a write, which has warnings of its own.
func (c collection) viewsAfter(r *http.Request, changeWarnings []string, entries []policy.Entry) []adminapi.Record {
	missingGroups := c.missingGroups(r.Context(), entries)
	review := c.reviewOf(r.PathValue("domain"))
	views := []adminapi.Record{}
	for _, entry := range entries {
		view := adminapi.Record{ID: entry.ID, Record: *entry.Record, ChangeWarnings: changeWarnings}
		view.Special = view.Special.Unexpired(c.now())
		if isReader(r) {
			view.Special = masked(view.Special)
		}
		if entry.Kind == policy.Consumer && entry.Plan == "" {
			view.PlanFrom = c.planChoice(entry.Domain).From
		}
		warnings := append(c.warningsAbout(entry, missingGroups), review.idleOverrides(entry, changeWarnings)...)
		view.Warning = strings.Join(warnings, "; ")
		views = append(views, view)
	}
	return views
}

// planChoice returns how a domain applies plans, which is the zero value if it does not.
func (a *api) planChoice(domain string) config.PlanChoice {
	index := a.Decider.Rules()
	if index == nil || index.PlanChoice(domain) == nil {
		return config.PlanChoice{}
	}
	return *index.PlanChoice(domain)
}

// warningsAbout names what a record refers to that has gone since it was written.
func (a *api) warningsAbout(entry policy.Entry, missingGroups map[string]bool) (warnings []string) {
	domain, err := a.domain(entry.Domain)
	if err != nil {
		warnings = append(warnings, err.Error())
	} else if lacksPlan(domain, entry.Plan) {
		warnings = append(warnings, fmt.Sprintf("the plan %q is no longer in the rules, so it does not apply", entry.Plan))
	}
	if missingGroups[entry.Group] {
		warnings = append(warnings, fmt.Sprintf("the group %q does not exist, so it does not apply", entry.Group))
	}
	return warnings
}

// missingGroups asks the cache for all the entries' groups at once, and then the store
// about those that it lacks. It leaves out any that it cannot be sure of.
func (a *api) missingGroups(ctx context.Context, entries []policy.Entry) map[string]bool {
	missing := map[string]bool{}
	var groups []policy.Entry
	for _, entry := range entries {
		if _, listed := missing[entry.Group]; !listed && entry.Group != "" {
			missing[entry.Group] = false
			groups = append(groups, policy.Entry{Key: groupOf(entry)})
		}
	}
	a.Policy.Resolve(groups, time.Second)
	for _, group := range groups {
		if group.Record != nil {
			continue
		}
		record, err := a.Policy.Get(ctx, group.Key)
		if err != nil {
			break // the rest would fail too, each after its own wait
		}
		missing[group.ID] = record == nil
	}
	return missing
}

// masked hides whom overrides are for, since that is a descriptor's value.
func masked(list override.List) override.List {
	list = slices.Clone(list)
	for i := range list {
		if key, _ := list[i].Entry(); key != "" {
			list[i].For = key + "=" + adminapi.Mask
		}
	}
	return list
}

func (c collection) find(r *http.Request) (entry policy.Entry, err error) {
	entry.Key = c.key(r)
	entry.Record, err = c.Policy.Get(r.Context(), entry.Key)
	if err == nil && entry.Record == nil {
		err = c.missing(r.Context(), entry.Key)
	}
	return entry, err
}

func (c collection) get(w http.ResponseWriter, r *http.Request) error {
	entry, err := c.find(r)
	if err != nil {
		return err
	}
	return c.respondWith(w, r, entry, nil)
}

func (c collection) respondWith(w http.ResponseWriter, r *http.Request, entry policy.Entry, changeWarnings []string) error {
	// A reader has no use for the tag, and could test guesses at masked values against it.
	if !isReader(r) {
		w.Header().Set("ETag", entityTag(entry.Record))
	}
	return respond(w, c.viewsAfter(r, changeWarnings, []policy.Entry{entry})[0])
}

// A recordBody is a record as it is written.
type recordBody struct {
	adminapi.Record
	// This hides the record's own field, to tell a day that is cleared from one that is not given.
	CycleDay optionalDay `json:"cycle_day"`
}

// An optionalDay is a cycle day that may be left out. Both 0 and null give it as none.
type optionalDay struct {
	day     int
	isGiven bool
}

func (o *optionalDay) UnmarshalJSON(text []byte) error {
	o.isGiven = true
	if json.Unmarshal(text, &o.day) != nil {
		return errBadCycleDay
	}
	return nil
}

func (c collection) put(w http.ResponseWriter, r *http.Request) error {
	body, err := decode[recordBody](w, r, maxRecordSize)
	if err != nil {
		return err
	}
	given := body.Record.Record
	given.CycleDay = body.CycleDay.day
	entry := policy.Entry{Key: c.key(r), Record: &given}
	if body.ID != "" && body.ID != entry.ID {
		return invalid("the id in the body is not the one in the path")
	}
	if err := checkForm(entry); err != nil {
		return err
	}
	var isNew bool
	var warnings []string
	err = c.change(r, func(old *policy.Record) (_ *policy.Record, err error) {
		if err := c.checkNotLost(r, entry); err != nil {
			return nil, err
		}
		isNew = old == nil
		// Such an id is nearly always a slip in pasting. One that is stored already stays editable.
		if padding := describePadding(entry.Key); isNew && padding != "" {
			return nil, invalid("%s; remove them", padding)
		}
		old = cmp.Or(old, new(policy.Record))
		if entry.Record, err = replacement(old, given, c.now()); err != nil {
			return nil, err
		}
		// A caller that says nothing of the cycle may not know of it, and must not move a bill.
		if !body.CycleDay.isGiven {
			entry.CycleDay = old.CycleDay
		}
		warnings = c.reviewOf(entry.Domain).surprises(old, entry)
		added := policy.Entry{Key: entry.Key, Record: additions(old, *entry.Record)}
		return entry.Record, c.checkReferences(r.Context(), added, map[policy.Key]bool{})
	})
	if err != nil {
		return err
	}
	details := []any{"domain", entry.Domain, "id", entry.ID, "plan", entry.Plan, "group", entry.Group, "overrides", entry.Overrides}
	if entry.CycleDay != 0 {
		details = append(details, "cycle_day", entry.CycleDay)
	}
	if len(entry.Special) > 0 {
		details = append(details, "special_overrides", masked(entry.Special).String())
	}
	c.logChange(r, c.kind.String()+" set", details...)
	if isNew {
		c.awaitOtherReplicas(r.Context())
	}
	return c.respondWith(w, r, entry, warnings)
}

// awaitOtherReplicas waits for two of their checks for changes. A replica that holds every record
// does not ask about an unknown id, so a customer who had just signed up would meet the default plan.
func (a *api) awaitOtherReplicas(ctx context.Context) {
	const twoChecks = 400 * time.Millisecond
	if a.hasOtherReplicas() {
		background.Sleep(ctx, twoChecks)
	}
}

func (a *api) hasOtherReplicas() bool { return a.Redis != nil && a.Redis.Replicas() > 1 }

// replacement returns the record to store in place of old. A caller that says nothing of
// special overrides may not know of them, so they stay.
func replacement(old *policy.Record, given policy.Record, now time.Time) (*policy.Record, error) {
	for _, o := range given.Special {
		// One that expired since the caller read the record is no mistake of theirs. But if they
		// have edited it, they must hear that the edit cannot apply.
		isOld := slices.ContainsFunc(old.Special, func(other override.Override) bool {
			return o.Replaces(other) && o.Terms() == other.Terms()
		})
		if o.HasExpired(now) && !isOld {
			return nil, invalid("the override of %.80q expires at %s, which has passed", o.Limit, o.Expires.UTC().Format(time.RFC3339))
		}
	}
	if given.Special == nil {
		plain := override.Join(given.Overrides, nil)
		given.Special = old.Special.Without(func(o override.Override) bool { return slices.ContainsFunc(plain, o.Replaces) })
	}
	given.Overrides, given.Special = override.Join(given.Overrides, given.Special).Unexpired(now).Split()
	return &given, nil
}

// additions returns a record less what old has too. Only those are checked, so that a
// record stays editable when its plan, its group or a limit has gone.
func additions(old *policy.Record, record policy.Record) *policy.Record {
	if record.Plan == old.Plan {
		record.Plan = ""
	}
	if record.Group == old.Group {
		record.Group = ""
	}
	type meaning struct{ limit, terms string }
	had := map[meaning]bool{}
	for _, o := range override.Join(old.Overrides, old.Special) {
		had[meaning{o.Limit, o.Terms()}] = true
	}
	isOld := func(o override.Override) bool { return had[meaning{o.Limit, o.Terms()}] }
	record.Overrides, record.Special = override.Join(record.Overrides, record.Special).Without(isOld).Split()
	return &record
}

func (c collection) delete(w http.ResponseWriter, r *http.Request) error {
	entry, err := c.find(r)
	// A damaged record cannot be read, but it can be deleted.
	if err != nil && !errors.Is(err, policy.ErrDamaged) {
		return err
	}
	var plan string
	if entry.Record != nil {
		plan = entry.Plan
	}
	details := []any{"domain", entry.Domain, "id", entry.ID, "plan", plan}
	// A group's members are left as they are, so the caller is told how many have lost it.
	members := map[string]int{entry.ID: 0}
	if c.kind == policy.Group {
		if err := c.countMembers(r.Context(), entry.Domain, members); err != nil {
			return err
		}
	}
	toNothing := func(*policy.Record) (*policy.Record, error) { return nil, nil }
	if err := c.change(r, toNothing); err != nil {
		return err
	}
	if c.kind == policy.Group {
		w.Header().Set(adminapi.MembersHeader, strconv.Itoa(members[entry.ID]))
		details = append(details, "members", members[entry.ID])
	}
	c.logChange(r, c.kind.String()+" deleted", details...)
	w.WriteHeader(http.StatusNoContent)
	return nil
}

func (a *api) now() time.Time { return a.Decider.Clock.Now() }

// logChange logs at warn, which even the drop-in's default level shows.
func (a *api) logChange(r *http.Request, change string, details ...any) {
	a.Log.Warn(change, append(details, "by", r.RemoteAddr)...)
}
