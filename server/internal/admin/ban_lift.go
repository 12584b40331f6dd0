package admin

import (
	"context"
	"net/http"
	"slices"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/bans"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

func (a *api) liftBan(w http.ResponseWriter, r *http.Request) error {
	if isTrue(r, "reset") {
		return a.liftAndReset(w, r)
	}
	lifted, err := a.Decider.Bans.Lift(r.Context(), r.PathValue("id"))
	if err != nil {
		return err
	}
	if len(lifted) == 0 {
		return refuseUnknownBan(r)
	}
	ban := lifted[0]
	a.logLift(r, ban)
	answer := adminapi.LiftedBan{Ban: a.viewBan(ban, false)}
	// The ban is lifted, so a bucket that cannot be read is no reason to say otherwise.
	if _, c, _ := a.findBanned(r.Context(), ban); c != nil {
		wait := c.Result.Wait
		answer.StillSpent = c.Result.Denied
		if ban.Asked > 0 && c.Refusal == "" {
			wait, answer.StillSpent = a.Decider.WaitForRoom(r.Context(), *c, ban.Asked)
		}
		if answer.StillSpent {
			answer.WaitSeconds = decision.Seconds(wait)
		}
	}
	return respond(w, answer)
}

// liftAndReset also serves for a ban that has just been lifted, whose bucket was left spent.
func (a *api) liftAndReset(w http.ResponseWriter, r *http.Request) error {
	if err := a.Decider.Bans.Sync(r.Context()); err != nil {
		return err
	}
	ban := a.Decider.Bans.Latest(r.PathValue("id"))
	if ban == nil || ban.Domain == "" {
		return refuseUnknownBan(r)
	}
	q, c, err := a.findBanned(r.Context(), ban)
	if err != nil {
		return err
	}
	if c == nil {
		return refuse(http.StatusConflict, "nothing was changed: the ban's entries lead to no bucket under today's rules; "+
			"lift it without a reset, or reset the whole call")
	}
	shown, err := a.read(r.Context(), a.Decider.Rules(), q, &resetChoice{ids: []string{ban.Bucket}})
	if err != nil {
		return err
	}
	// The reset has lifted the ban, unless its limit no longer has one.
	if _, err := a.Decider.Bans.Lift(r.Context(), ban.Bucket); err != nil {
		return err
	}
	a.logLift(r, ban)
	for i := range shown.views {
		if shown.views[i].WasReset {
			a.logReset(r, shown, &shown.views[i])
		}
	}
	return respond(w, adminapi.LiftedBan{Ban: a.viewBan(ban, false), WasReset: true})
}

func refuseUnknownBan(r *http.Request) error {
	return refuse(http.StatusNotFound, "no ban with the id %.40q is in force", r.PathValue("id"))
}

func (a *api) logLift(r *http.Request, ban *bans.Ban) {
	a.logChange(r, "ban lifted", "domain", ban.Domain, "rule", ban.Rule, "limit", ban.Limit, "id", ban.Bucket)
}

// findBanned returns a call that meets a ban's bucket, and what the bucket holds. Both are nil if
// the rules have changed, or the ban's entries were cut short.
func (a *api) findBanned(ctx context.Context, ban *bans.Ban) (*question, *decision.Check, error) {
	index, err := a.rules()
	if err != nil {
		return nil, nil, err
	}
	for _, q := range callsOf(index, ban) {
		shown, err := a.read(ctx, index, &q, nil)
		if err != nil {
			return nil, nil, err
		}
		buckets := shown.d.Buckets()
		if at := slices.IndexFunc(buckets, func(c decision.Check) bool { return c.BucketID() == ban.Bucket }); at >= 0 {
			return &q, &buckets[at], nil
		}
	}
	return nil, nil, nil
}

// callsOf returns the calls that a ban's entries may have come from.
func callsOf(index *descriptors.Index, ban *bans.Ban) (questions []question) {
	entries := make([]descriptors.Entry, len(ban.Entries))
	for i, entry := range ban.Entries {
		entries[i] = descriptors.Entry(entry)
	}
	choice := index.PlanChoice(ban.Domain)
	if ban.Group != "" && choice != nil && len(entries) > 0 {
		// The first entry is the group's id, and the others are those that the limit counts per.
		q := question{call: descriptors.Call{Domain: ban.Domain}, planAlone: &planAlone{group: ban.Group}}
		if at := indexOfKey(entries[1:], choice.By); at >= 0 {
			q.planAlone.id = entries[1+at].Value
		}
		return []question{q.with(entries[1:])}
	}
	// A descriptor's entries come first, and then any from the call's other descriptors.
	for end := len(entries); end > 0; end-- {
		call := descriptors.Call{Domain: ban.Domain, Descriptors: []descriptors.Descriptor{{Entries: entries[:end]}}}
		questions = append(questions, question{call: call, lastPlan: ban.Plan}.with(entries[end:]))
	}
	return questions
}
