package admin

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

type groupUsage struct {
	adminapi.Usage
	Plan string `json:"plan"`
}

// groupUsage reads or resets the buckets that all of a group's members share.
func (a *api) groupUsage(w http.ResponseWriter, r *http.Request) error {
	index, err := a.rules()
	if err != nil {
		return err
	}
	key := policy.Key{Kind: policy.Group, Domain: r.PathValue("domain"), ID: r.PathValue("id")}
	choice := index.PlanChoice(key.Domain)
	if choice == nil {
		return refuseWithoutPlans(key.Domain)
	}
	record, err := a.Policy.Get(r.Context(), key)
	if err != nil {
		return err
	}
	if record == nil {
		return refuse(http.StatusNotFound, "there is no group %q", key.ID)
	}
	var reset *resetChoice
	if r.Method == http.MethodDelete {
		reset = readResetChoice(r)
	}

	plan := question{call: descriptors.Call{Domain: key.Domain}, planAlone: &planAlone{group: key.ID}}
	shown, err := a.read(r.Context(), index, &plan, reset)
	if err != nil {
		return err
	}
	limits := index.Domain(key.Domain).Plans[record.Plan]
	runs, err := a.askAboutGroup(r.Context(), index, key, limits)
	if err != nil {
		return err
	}
	answerFrom(shown.views, a.metBy(runs))
	shown.keepWhatAllShare(limits)
	usage, err := a.finish(r, shown, runs, reset)
	if err != nil {
		return err
	}
	return respond(w, groupUsage{Usage: usage, Plan: record.Plan})
}

// keepWhatAllShare replaces the limits that have a bucket for each member, or the like, by notes.
func (shown *reading) keepWhatAllShare(limits []*config.Limit) {
	shown.views = slices.DeleteFunc(shown.views, func(view bucketView) bool { return view.check.Limit.Per != nil })
	shown.notes = nil
	for _, line := range shown.d.Items[0].Consumer.Lifted {
		shown.notes = append(shown.notes, line.Limit.Label+" is unlimited, by an override of the group")
	}
	for _, limit := range limits {
		if limit.Per != nil && !limit.Unlimited {
			note := fmt.Sprintf("%s counts each %s apart, so see a member's usage", limit.Name, strings.Join(limit.Per, " and "))
			shown.notes = append(shown.notes, note)
		}
	}
}

// askAboutGroup asks what the group's plan alone would do to its members' recent calls, or else to
// a call of each weight.
func (a *api) askAboutGroup(ctx context.Context, index *descriptors.Index, key policy.Key, limits []*config.Limit) (runs []run, _ error) {
	for _, sample := range a.Reporter.Recent.GroupCalls(key.Domain, key.ID) {
		member := question{call: sample.Call, patience: sample.Patience, isRecalled: true}
		d, err := a.match(index, &member)
		if err != nil {
			return nil, err
		}
		at := slices.IndexFunc(d.Items, func(item descriptors.Item) bool { return item.Rule != nil && item.Rule.Plan != nil })
		if at < 0 {
			continue
		}
		rule := d.Items[at].Rule
		// What is left of the entries is what the call is weighed by.
		entries := slices.DeleteFunc(member.entries(), func(entry descriptors.Entry) bool {
			countsPer := func(limit *config.Limit) bool { return slices.Contains(limit.Per, entry.Key) }
			return entry.Key == rule.Plan.By || slices.ContainsFunc(limits, countsPer)
		})
		member.call = descriptors.Call{Domain: key.Domain, Descriptors: []descriptors.Descriptor{{Entries: entries}}}
		hits := d.Call.HitsOf(&d.Call.Descriptors[at])
		member.planAlone = &planAlone{group: key.ID, cost: rule.Cost, reports: rule.Reports, hits: hits}
		answered, err := a.ask(ctx, index, member)
		if err != nil {
			return nil, err
		}
		runs = append(runs, answered)
	}
	if runs != nil {
		return runs, nil
	}
	alone := &planAlone{group: key.ID, cost: config.One, hits: 1}
	plain, err := a.ask(ctx, index, question{call: descriptors.Call{Domain: key.Domain}, planAlone: alone})
	if err != nil {
		return nil, err
	}
	return a.atEachWeight(ctx, index, plain)
}
