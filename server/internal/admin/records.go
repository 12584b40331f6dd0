package admin

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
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

func (c collection) list(w http.ResponseWriter, r *http.Request) error {
	size, err := pageSize(r)
	if err != nil {
		return err
	}
	like, after := c.key(r), c.key(r)
	like.ID, after.ID = r.URL.Query().Get("prefix"), r.URL.Query().Get("after")
	entries, next, err := c.Policy.List(r.Context(), like, after, size)
	if err == nil && len(entries) == 0 && after.ID == "" {
		_, err = c.domain(like.Domain)
	}
	if err != nil {
		return err
	}
	page := adminapi.Page[adminapi.Record]{Items: []adminapi.Record{}, Next: next.ID}
	for _, entry := range entries {
		page.Items = append(page.Items, c.view(entry))
	}
	return respond(w, page)
}

func (c collection) view(entry policy.Entry) adminapi.Record {
	view := adminapi.Record{ID: entry.ID, Record: *entry.Record}
	if domain, err := c.domain(entry.Domain); err != nil {
		view.Warning = err.Error()
	} else if _, ok := domain.Plans[entry.Plan]; !ok && entry.Plan != "" {
		view.Warning = fmt.Sprintf("the plan %q is no longer in the rules, so it does not apply", entry.Plan)
	}
	return view
}

func (c collection) find(r *http.Request) (entry policy.Entry, err error) {
	entry.Key = c.key(r)
	if entry.Record, err = c.Policy.Get(r.Context(), entry.Key); err == nil && entry.Record == nil {
		err = refuse(http.StatusNotFound, "the domain %q has no %v %q", entry.Domain, c.kind, entry.ID)
	}
	return entry, err
}

func (c collection) get(w http.ResponseWriter, r *http.Request) error {
	entry, err := c.find(r)
	if err != nil {
		return err
	}
	return respond(w, c.view(entry))
}

func (c collection) put(w http.ResponseWriter, r *http.Request) error {
	body, err := decode[adminapi.Record](w, r, maxRecordSize)
	if err != nil {
		return err
	}
	entry := policy.Entry{Key: c.key(r), Record: &body.Record}
	if body.ID != "" && body.ID != entry.ID {
		return invalid("the id in the body is not the one in the path")
	}
	if err := checkForm(entry); err != nil {
		return err
	}
	if err := c.checkReferences(r.Context(), entry, map[policy.Key]bool{}); err != nil {
		return err
	}
	if err := c.Policy.Write(r.Context(), entry); err != nil {
		return err
	}
	c.logChange(r, c.kind.String()+" set", "domain", entry.Domain, "id", entry.ID, "plan", entry.Plan, "group", entry.Group, "overrides", entry.Overrides)
	return respond(w, c.view(entry))
}

func (c collection) delete(w http.ResponseWriter, r *http.Request) error {
	entry, err := c.find(r)
	if err != nil {
		return err
	}
	if err := c.Policy.Write(r.Context(), policy.Entry{Key: entry.Key}); err != nil {
		return err
	}
	c.logChange(r, c.kind.String()+" deleted", "domain", entry.Domain, "id", entry.ID, "plan", entry.Plan)
	w.WriteHeader(http.StatusNoContent)
	return nil
}

// logChange logs at warn, which even the drop-in's default level shows.
func (a *api) logChange(r *http.Request, change string, details ...any) {
	a.Log.Warn(change, append(details, "by", r.RemoteAddr)...)
}

// checkForm checks what holds whatever the rules are.
func checkForm(entry policy.Entry) error {
	if err := entry.Validate(); err != nil {
		return invalid("%v", err)
	}
	if entry.Kind == policy.Group && (entry.Plan == "" || entry.Group != "" || len(entry.Overrides) > 0) {
		return invalid("a group has a plan, and nothing else")
	}
	return nil
}

// checkReferences checks an entry against the rules and the groups. groups holds
// those known to exist, and gains any that are looked up.
func (a *api) checkReferences(ctx context.Context, entry policy.Entry, groups map[policy.Key]bool) error {
	domain, err := a.domain(entry.Domain)
	if err != nil {
		return err
	}
	if _, ok := domain.Plans[entry.Plan]; !ok && entry.Plan != "" {
		return invalid("the domain %q has no plan %q; it has %s", domain.Name, entry.Plan, listed(slices.Collect(maps.Keys(domain.Plans))))
	}
	if err := checkOverrides(domain, entry.Overrides); err != nil {
		return err
	}
	key := policy.Key{Kind: policy.Group, Domain: entry.Domain, ID: entry.Group}
	if entry.Group == "" || groups[key] {
		return nil
	}
	group, err := a.Policy.Get(ctx, key)
	if groups[key] = group != nil; err == nil && group == nil {
		return invalid("the domain %q has no group %q; create it first", domain.Name, entry.Group)
	}
	return err
}

// checkOverrides takes a limit of any plan, since overrides outlast a change of plan.
func checkOverrides(domain *config.Domain, overrides map[string]config.Amount) error {
	for name, amount := range overrides {
		var names []string
		for _, limit := range slices.Concat(slices.Collect(maps.Values(domain.Plans))...) {
			if !limit.Unlimited {
				names = append(names, limit.Name)
			}
			if limit.Name == name && limit.Algorithm == backend.SlidingLog && amount > backend.MaxLogEntries*config.One {
				return invalid("%q is a sliding_log, so its limit is at most %d", name, backend.MaxLogEntries)
			}
		}
		if !slices.Contains(names, name) {
			return invalid("no plan has a limit %q to override; they have %s", name, listed(names))
		}
	}
	return nil
}

func listed(names []string) string {
	if len(names) == 0 {
		return "none"
	}
	slices.Sort(names)
	return strings.Join(slices.Compact(names), ", ")
}
