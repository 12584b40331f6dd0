package admin

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/bans"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

func (a *api) listBans(w http.ResponseWriter, r *http.Request) error {
	query := r.URL.Query()
	var wanted []bans.Entry
	for _, entry := range query["entry"] {
		if key, value, ok := strings.Cut(entry, "="); ok {
			wanted = append(wanted, bans.Entry{Key: key, Value: value}.Shortened())
		} else if entry != "" {
			return invalid("entry must be key=value")
		}
	}
	shown, err := a.digestsFor(r)
	if err != nil {
		return err
	}
	// If Redis is away, this replica's copy is still what it enforces.
	_ = a.Decider.Bans.Sync(r.Context())
	var ids []string
	chosen, domain := map[string]*bans.Ban{}, query.Get("domain")
	for _, ban := range a.Decider.Bans.InForce() {
		lacks := func(entry bans.Entry) bool { return !slices.Contains(ban.Entries, entry) }
		if (domain == "" || ban.Domain == domain) && !slices.ContainsFunc(wanted, lacks) {
			id := shown(ban.Bucket)
			ids, chosen[id] = append(ids, id), ban
		}
	}
	return respondWithPage(w, r, ids, func(id string) adminapi.Ban {
		view := a.viewBan(chosen[id], isReader(r))
		view.ID = id
		return view
	})
}

func (a *api) viewBan(ban *bans.Ban, masked bool) adminapi.Ban {
	view := adminapi.Ban{
		ID: ban.Bucket, Subject: ban.Subject, Count: ban.Count, Since: time.UnixMicro(ban.Since).UTC(), Until: time.UnixMicro(ban.Until).UTC(),
		SecondsLeft: decision.Seconds(a.Decider.Bans.Standing([]byte(ban.Bucket)).Left),
	}
	if masked {
		view.Entries = slices.Clone(ban.Entries)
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
