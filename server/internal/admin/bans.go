package admin

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/bans"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

func (a *api) listBans(w http.ResponseWriter, r *http.Request) error {
	filter, err := a.readBanFilter(r)
	if err != nil {
		return err
	}
	shownDigest, err := a.digestsFor(r)
	if err != nil {
		return err
	}
	// If Redis is away, this replica's copy is still what it enforces.
	_ = a.Decider.Bans.Sync(r.Context())

	// Pages go by the ids that the caller sees, so that their order gives a reader nothing away.
	var ids []string
	chosen := map[string]*bans.Ban{}
	for _, ban := range a.Decider.Bans.InForce() {
		if filter.chooses(ban) {
			id := shownDigest(ban.Bucket)
			ids = append(ids, id)
			chosen[id] = ban
		}
	}
	return respondWithPage(w, r, ids, func(id string) adminapi.Ban {
		view := a.viewBan(chosen[id], isReader(r))
		view.ID = id
		return view
	})
}

// A banFilter chooses the bans that have all of its entries and its text, in its domain if it has one.
type banFilter struct {
	domain  string
	entries []bans.Entry
	search  string
	// groupOf returns the group of a domain's consumer, or "".
	groupOf func(domain, id string) string
	// namesConsumers reports whether an entry's key is the one that a domain's plans go by.
	namesConsumers func(domain, key string) bool
}

func (a *api) readBanFilter(r *http.Request) (banFilter, error) {
	query := r.URL.Query()
	filter := banFilter{domain: query.Get("domain"), search: strings.TrimSpace(query.Get("search"))}
	if filter.search != "" && isReader(r) {
		// It could find a masked value one letter at a time.
		return filter, refuse(http.StatusForbidden, "the read token cannot search the values of bans")
	}
	for _, entry := range query["entry"] {
		if entry == "" {
			continue
		}
		key, value, ok := strings.Cut(entry, "=")
		if !ok {
			return filter, invalid("entry must be key=value; to look for a value alone, use search")
		}
		filter.entries = append(filter.entries, bans.Entry{Key: key, Value: value})
	}

	groups := map[policy.Key]string{}
	filter.groupOf = func(domain, id string) string {
		key := policy.Key{Kind: policy.Consumer, Domain: domain, ID: id}
		if _, isKnown := groups[key]; !isKnown {
			const patience = 2 * time.Second
			found := []policy.Entry{{Key: key}}
			a.Policy.Resolve(found, patience)
			groups[key] = ""
			if found[0].Record != nil {
				groups[key] = found[0].Group
			}
		}
		return groups[key]
	}
	index := a.Decider.Rules()
	keys := map[string][]string{}
	filter.namesConsumers = func(domain, key string) bool {
		if index == nil || index.PlanChoice(domain) == nil {
			return false
		}
		if keys[domain] == nil {
			keys[domain] = []string{index.PlanChoice(domain).By}
			for _, path := range planPaths(index.Domain(domain)) {
				keys[domain] = append(keys[domain], path[len(path)-1].Plan.By)
			}
		}
		return slices.Contains(keys[domain], key)
	}
	return filter, nil
}

func (f *banFilter) chooses(ban *bans.Ban) bool {
	if f.domain != "" && ban.Domain != f.domain {
		return false
	}
	isLacking := func(entry bans.Entry) bool { return !f.isOn(ban, entry) }
	return !slices.ContainsFunc(f.entries, isLacking) && f.findsText(ban)
}

// isOn reports whether a ban is on the calls that have an entry.
func (f *banFilter) isOn(ban *bans.Ban, wanted bans.Entry) bool {
	// A ban keeps its entries shortened, so this must be too, to compare equal.
	short := wanted.Shortened()
	hasKey := false
	for _, entry := range ban.Entries {
		if entry.Key != short.Key {
			continue
		}
		hasKey = true
		if entry.Value == short.Value || holdsAddress(entry.Value, wanted.Value) {
			return true
		}
	}
	// A group's limit may count each member apart, and its ban is then on that member alone.
	return !hasKey && ban.Group != "" && f.namesConsumers(ban.Domain, wanted.Key) && f.groupOf(ban.Domain, wanted.Value) == ban.Group
}

// findsText reports whether the text to search for is in a ban's entries, or names a caller that it is on.
func (f *banFilter) findsText(ban *bans.Ban) bool {
	if f.search == "" {
		return true
	}
	_, err := netip.ParseAddr(f.search)
	isAddress := err == nil
	for _, entry := range ban.Entries {
		// 192.0.2.1 is a part of 192.0.2.10, and must not find its ban.
		hasText := !isAddress && strings.Contains(entry.Key+"="+entry.Value, f.search)
		if hasText || holdsAddress(entry.Value, f.search) {
			return true
		}
	}
	namesMember := func(entry bans.Entry) bool { return f.namesConsumers(ban.Domain, entry.Key) }
	return ban.Group != "" && !slices.ContainsFunc(ban.Entries, namesMember) && f.groupOf(ban.Domain, f.search) == ban.Group
}

// holdsAddress reports whether a text is an address, and a value is that address or a network with it.
func holdsAddress(value, text string) bool {
	address, err := netip.ParseAddr(text)
	if err != nil {
		return false
	}
	if network, err := netip.ParsePrefix(value); err == nil {
		return network.Contains(address.Unmap())
	}
	own, err := netip.ParseAddr(value)
	return err == nil && own.Unmap() == address.Unmap()
}

func (a *api) viewBan(ban *bans.Ban, masked bool) adminapi.Ban {
	view := adminapi.Ban{
		ID:          ban.Bucket,
		Subject:     ban.Subject,
		Count:       ban.Count,
		Since:       time.UnixMicro(ban.Since).UTC(),
		Until:       time.UnixMicro(ban.Until).UTC(),
		SecondsLeft: decision.Seconds(a.Decider.Bans.Status([]byte(ban.Bucket)).Left),
	}
	if masked {
		view.Entries = slices.Clone(ban.Entries) // the ban in force must keep its values
		for i := range view.Entries {
			view.Entries[i].Value = adminapi.Mask
		}
	}
	return view
}
