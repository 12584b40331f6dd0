package admin

import (
	"context"
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

// Nothing in this package works out what a call would get. It chooses the calls to ask about,
// and the decision's dry run answers for each.

// maxGuesses bounds the rules, and the weights, that are tried for a caller whose calls are not known.
const maxGuesses = 8

// A question is a call to ask about.
type question struct {
	call descriptors.Call
	// patience is as for a dry run.
	patience time.Duration
	// lastPlan stands in for an entry that names the plan, where the call lacks it.
	lastPlan string
	// isRecalled is set if the call has values that callers sent, and the asker did not give.
	isRecalled bool
	// planAlone, if set, has the call meet this and no rule.
	planAlone *planAlone
}

// A planAlone is the plans of a consumer or of a group, with no limit beside them.
type planAlone struct {
	// id is the consumer's. With a group, it is needed only for a limit that counts each member.
	id, group string
	// The rest are those of the rule that it stands for. A nil choice is the domain's first.
	choice  *config.PlanChoice
	cost    config.Amount
	reports *config.Meter
	hits    uint64
}

// A run is a question with its answer.
type run struct {
	question
	d       *decision.Decision
	outcome decision.Outcome
}

// entries returns those of all the call's descriptors.
func (q *question) entries() (entries []descriptors.Entry) {
	for _, descriptor := range q.call.Descriptors {
		entries = append(entries, descriptor.Entries...)
	}
	return entries
}

// with returns the question about a call that has these entries, in place of any with their keys.
func (q question) with(entries []descriptors.Entry) question {
	q.call.Descriptors = slices.Clone(q.call.Descriptors)
	for _, entry := range entries {
		found := false
		for i := range q.call.Descriptors {
			descriptor := &q.call.Descriptors[i]
			if at := indexOfKey(descriptor.Entries, entry.Key); at >= 0 {
				descriptor.Entries = slices.Clone(descriptor.Entries)
				descriptor.Entries[at] = entry
				found = true
			}
		}
		if !found {
			q.call.Descriptors = append(q.call.Descriptors, descriptors.Descriptor{Entries: []descriptors.Entry{entry}})
		}
	}
	return q
}

func indexOfKey(entries []descriptors.Entry, key string) int {
	return slices.IndexFunc(entries, func(entry descriptors.Entry) bool { return entry.Key == key })
}

// match returns a decision of the question's call that has found its rules.
func (a *api) match(index *descriptors.Index, q *question) (*decision.Decision, error) {
	if q.planAlone != nil {
		return matchPlanAlone(index, q)
	}
	d := &decision.Decision{Call: q.call}
	d.Call.Descriptors = slices.Clone(q.call.Descriptors)
	if err := d.Match(index, &d.Call); err != nil {
		return nil, err
	}
	for i := range d.Items {
		if d.IsReport(i) {
			// A report always lands. What a spent rule stops is the probe before the next request.
			d.Call.Descriptors[i].Hits = 0
			d.Call.Descriptors[i].HasHits = true
		}
		if item := &d.Items[i]; d.TakesPlanFromCall(item) {
			item.Consumer.LastPlan = q.lastPlan
			if q.lastPlan == "" {
				item.Consumer.LastPlan = a.Reporter.Recent.LastPlan(d.DomainName(), item.Consumer.ID)
			}
		}
	}
	return d, nil
}

func matchPlanAlone(index *descriptors.Index, q *question) (*decision.Decision, error) {
	alone := q.planAlone
	d := new(decision.Decision)
	usesPlans, err := d.MatchConsumer(index, &d.Call, q.call.Domain, alone.id, q.entries())
	if err != nil {
		return nil, err
	}
	if !usesPlans {
		return nil, refuseWithoutPlans(q.call.Domain)
	}
	// The item's rule was made for this decision, so it can be changed.
	item := &d.Items[0]
	descriptor := &d.Call.Descriptors[0]
	if alone.choice != nil {
		item.Rule.Plan = alone.choice
		descriptor.Entries[0].Key = alone.choice.By
	}
	if alone.group != "" {
		// It is a member with no record and no plan of its own.
		item.Rule.Plan = &config.PlanChoice{By: item.Rule.Plan.By}
		item.Consumer.Group = alone.group
	}
	if alone.hits > 0 || alone.reports != nil {
		item.Rule.Cost = alone.cost
		item.Rule.Reports = alone.reports
		descriptor.Hits = alone.hits
	}
	if d.TakesPlanFromCall(item) {
		item.Consumer.LastPlan = q.lastPlan
	}
	return d, nil
}

// ask makes a dry run.
func (a *api) ask(ctx context.Context, index *descriptors.Index, q question) (run, error) {
	d, err := a.match(index, &q)
	if err != nil {
		return run{}, err
	}
	outcome, err := a.Decider.DryRun(ctx, d, q.patience)
	return run{question: q, d: d, outcome: outcome}, err
}

// atEachWeight asks again about a call that lacks the entries by which its meters weigh calls,
// once for each weight or price. Real calls have those entries.
func (a *api) atEachWeight(ctx context.Context, index *descriptors.Index, plain run) ([]run, error) {
	matches, isWeighed := lackingMatches(&plain)
	if len(plain.call.Descriptors) > maxGuesses {
		// So large a call was not typed, and has all that it is meant to.
		matches = nil
	}
	var runs []run
	for _, entries := range first(matches, maxGuesses) {
		weighed, err := a.ask(ctx, index, plain.with(entries))
		if err != nil {
			return nil, err
		}
		// A plan may leave out a kind of call, and its consumers are not throttled by that.
		if weighed.outcome.Verdict != adminapi.Never {
			runs = append(runs, weighed)
		}
	}
	if isWeighed || runs == nil {
		runs = slices.Insert(runs, 0, plain)
	}
	return runs, nil
}

// lackingMatches returns the entries that each weight or price matches, of those whose keys a call
// lacks. It also reports whether the call weighs anything on each of those meters as it is.
func lackingMatches(r *run) (matches [][]descriptors.Entry, isWeighed bool) {
	isWeighed = true
	given := r.entries()
	for _, weighing := range r.d.Weighings {
		for _, conditions := range conditionsOf(weighing.Meter) {
			var lacking []descriptors.Entry
			for _, condition := range conditions {
				if indexOfKey(given, condition.Key) < 0 {
					// A pattern matches its own text.
					lacking = append(lacking, descriptors.Entry{Key: condition.Key, Value: condition.Pattern})
				}
			}
			isListed := slices.ContainsFunc(matches, func(m []descriptors.Entry) bool { return slices.Equal(m, lacking) })
			if lacking != nil && !isListed && len(matches) < maxGuesses {
				matches = append(matches, lacking)
				isWeighed = isWeighed && weighing.Weight > 0
			}
		}
	}
	return matches, isWeighed
}

// conditionsOf returns those of each of a meter's prices, and of each weight that is a number.
func conditionsOf(meter *config.Meter) (all [][]config.Condition) {
	for _, price := range meter.Prices {
		all = append(all, price.Match)
	}
	for _, weight := range meter.Weights {
		if !weight.Skip && weight.Formula == nil {
			all = append(all, weight.Match)
		}
	}
	return all
}
