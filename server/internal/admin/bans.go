package admin

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/bans"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

func (a *api) listBans(w http.ResponseWriter, r *http.Request) error {
	filter, err := readBanFilter(r.URL.Query())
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

// A banFilter chooses the bans that have all of its entries, in its domain if it has one.
type banFilter struct {
	domain  string
	entries []bans.Entry
}

func readBanFilter(query url.Values) (banFilter, error) {
	filter := banFilter{domain: query.Get("domain")}
	for _, entry := range query["entry"] {
		if entry == "" {
			continue
		}
		key, value, ok := strings.Cut(entry, "=")
		if !ok {
			return filter, invalid("entry must be key=value")
		}
		// A ban keeps its entries shortened, so these must be too, to compare equal.
		filter.entries = append(filter.entries, bans.Entry{Key: key, Value: value}.Shortened())
	}
	return filter, nil
}

func (f banFilter) chooses(ban *bans.Ban) bool {
	if f.domain != "" && ban.Domain != f.domain {
		return false
	}
	isLacking := func(entry bans.Entry) bool { return !slices.Contains(ban.Entries, entry) }
	return !slices.ContainsFunc(f.entries, isLacking)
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

func (a *api) liftBan(w http.ResponseWriter, r *http.Request) error {
	lifted, err := a.Decider.Bans.Lift(r.Context(), r.PathValue("id"))
	if err != nil {
		return err
	}
	if len(lifted) == 0 {
		return refuse(http.StatusNotFound, "no ban with the id %.40q is in force", r.PathValue("id"))
	}
	ban := lifted[0]
	a.logChange(r, "ban lifted", "domain", ban.Domain, "rule", ban.Rule, "limit", ban.Limit, "id", ban.Bucket)
	return respond(w, a.viewBan(ban, false))
}
