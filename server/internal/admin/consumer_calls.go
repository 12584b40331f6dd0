package admin

import (
	"context"
	"slices"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

// This file chooses the calls to ask about for a consumer. They are its own recent ones, if this
// replica has seen any. Otherwise they are made up from the rules that apply plans.

// anotherValue stands for an end user, or the like, who has used nothing.
const anotherValue = "(any other)"

// A consumerLook is about one consumer.
type consumerLook struct {
	index      *descriptors.Index
	domain, id string
	// given are the entries that the asker has chosen.
	given []descriptors.Entry
	// paths lead to the domain's rules that apply plans.
	paths [][]*config.Node
	seen  sighting
}

// A sighting is what the replicas know of a consumer's recent calls.
type sighting struct {
	denials int64
	plan    string // "" if it is not known
	// denied has the entries of the bucket that has denied it most.
	denied []descriptors.Entry
}

// consumerRuns are the answers to the calls of a consumer.
type consumerRuns struct {
	// runs has at least one, and the first is the likeliest.
	runs []run
	// rulesDiffer is set if other rules would put the consumer on another plan, and nothing says
	// which of them its calls meet.
	rulesDiffer bool
	// areGuessed is set if this replica has seen none of the consumer's calls.
	areGuessed bool
}

// sightings returns what any replica has lately denied a domain's consumers, and their ids with the
// most denied first.
func (a *api) sightings(ctx context.Context, domain string) (ids []string, seen map[string]sighting) {
	seen = map[string]sighting{}
	for _, bucket := range a.Reporter.Gather(ctx).Throttled(maxRanked) {
		if bucket.Domain != domain || bucket.Consumer == "" {
			continue
		}
		known, isListed := seen[bucket.Consumer]
		if !isListed {
			ids = append(ids, bucket.Consumer)
			known.plan = bucket.Plan
			for _, entry := range bucket.Entries {
				if entry.Value != nil {
					known.denied = append(known.denied, descriptors.Entry{Key: entry.Key, Value: *entry.Value})
				}
			}
		}
		known.denials += bucket.Denials
		seen[bucket.Consumer] = known
	}
	return ids, seen
}

// askAboutConsumer makes a dry run of each kind of call that a consumer makes.
func (a *api) askAboutConsumer(ctx context.Context, look *consumerLook) (found consumerRuns, err error) {
	var recalled []question
	for _, sample := range a.Reporter.Recent.Calls(look.domain, look.id) {
		recalled = append(recalled, question{call: sample.Call, patience: sample.Patience, isRecalled: true}.with(look.given))
	}
	found.runs, err = a.askEach(ctx, look, recalled)
	if err == nil && found.runs == nil {
		found, err = a.guess(ctx, look)
		found.areGuessed = true
	}
	if err != nil {
		return found, err
	}
	found.runs, err = a.withAnotherUser(ctx, look, found.runs)
	return found, err
}

// askEach leaves out the calls that meet no plan as this consumer's, as after a change of the rules.
func (a *api) askEach(ctx context.Context, look *consumerLook, questions []question) (runs []run, _ error) {
	for _, q := range questions {
		answered, err := a.ask(ctx, look.index, q)
		if err != nil {
			return nil, err
		}
		if look.itemOf(answered.d) != nil {
			runs = append(runs, answered)
		}
	}
	return runs, nil
}

// itemOf returns the descriptor that applies the consumer's plan, or nil. One in shadow mode is
// chosen only if no other does.
func (look *consumerLook) itemOf(d *decision.Decision) (chosen *descriptors.Item) {
	for i := range d.Items {
		item := &d.Items[i]
		isOwn := item.Rule != nil && item.Rule.Plan != nil && item.Consumer.ID == look.id
		if isOwn && (chosen == nil || (chosen.Rule.Shadow && !item.Rule.Shadow)) {
			chosen = item
		}
	}
	return chosen
}

func (look *consumerLook) planOf(r *run) string { return r.d.PlanOf(look.itemOf(r.d)) }

// guess asks about a call to each rule that applies plans, and keeps those that the consumer's
// buckets show the most signs of.
func (a *api) guess(ctx context.Context, look *consumerLook) (found consumerRuns, _ error) {
	var questions []question
	for _, path := range look.paths {
		questions = append(questions, look.questionFor(path))
	}
	runs, err := a.askEach(ctx, look, questions)
	if err == nil && runs == nil {
		alone := &planAlone{id: look.id, cost: config.One, hits: 1}
		q := question{call: descriptors.Call{Domain: look.domain}, lastPlan: look.seen.plan, planAlone: alone}
		runs, err = a.askEach(ctx, look, []question{q.with(look.given)})
	}
	if err != nil {
		return found, err
	}

	likeliest := slices.MaxFunc(runs, func(x, y run) int { return look.signsOf(&x) - look.signsOf(&y) })
	signs := look.signsOf(&likeliest)
	for _, r := range runs {
		switch {
		case look.signsOf(&r) < signs:
		case look.planOf(&r) != look.planOf(&likeliest):
			found.rulesDiffer = true
		case signs > 0 || found.runs == nil:
			weighed, err := a.atEachWeight(ctx, look.index, r)
			if err != nil {
				return found, err
			}
			found.runs = append(found.runs, weighed...)
		}
	}
	return found, nil
}

// signsOf counts the signs that a consumer makes calls like a run's.
func (look *consumerLook) signsOf(r *run) (signs int) {
	for i := range r.d.Checks {
		if c := &r.d.Checks[i]; c.Result.Used > 0 && !look.isShared(r.d, c) {
			signs++
		}
	}
	if look.seen.plan != "" && look.seen.plan == look.planOf(r) {
		// A replica's word counts for more than any number of buckets.
		signs += descriptors.MaxDescriptors
	}
	return signs
}

// isOfAnother reports whether a check is of the plan of another consumer that the call names.
func (look *consumerLook) isOfAnother(d *decision.Decision, c *decision.Check) bool {
	return c.Holder != descriptors.Nobody && d.Items[c.Item].Consumer.ID != look.id
}

// isShared reports whether other consumers draw on a check's bucket, which is not the group's.
func (look *consumerLook) isShared(d *decision.Decision, c *decision.Check) bool {
	if c.Holder != descriptors.Nobody {
		return look.isOfAnother(d, c)
	}
	item := look.itemOf(d)
	if item == nil {
		return true
	}
	by := item.Rule.Plan.By
	if c.Limit.Per != nil {
		return !slices.Contains(c.Limit.Per, by)
	}
	return !d.CountsApart(c.Item, descriptors.Entry{Key: by, Value: look.id})
}

// questionFor makes up a call of the consumer that leads to a rule.
func (look *consumerLook) questionFor(path []*config.Node) question {
	choice := path[len(path)-1].Plan
	var descriptor descriptors.Descriptor
	for _, node := range path {
		// A pattern matches its own text, and a rule with no value matches any.
		entry := descriptors.Entry{Key: node.Key, Value: node.Value}
		if node.Key == choice.From && node.Value == "" {
			entry.Value = look.seen.plan
		}
		descriptor.Entries = append(descriptor.Entries, entry)
	}
	// What another replica denied fills in the values that the rule leaves open.
	denied := slices.DeleteFunc(slices.Clone(look.seen.denied), func(entry descriptors.Entry) bool {
		at := indexOfKey(descriptor.Entries, entry.Key)
		return at >= 0 && descriptor.Entries[at].Value != ""
	})
	q := question{
		call:       descriptors.Call{Domain: look.domain, Descriptors: []descriptors.Descriptor{descriptor}},
		lastPlan:   look.seen.plan,
		isRecalled: len(denied) > 0,
	}
	// A denial with no plan came from another of the call's descriptors.
	hasSameKey := func(x, y descriptors.Entry) bool { return x.Key == y.Key }
	if look.seen.plan == "" && len(denied) > 0 && !slices.EqualFunc(look.seen.denied, descriptor.Entries, hasSameKey) {
		q.call.Descriptors = append(q.call.Descriptors, descriptors.Descriptor{Entries: look.seen.denied})
	}
	return q.with(slices.Concat(denied, look.given, []descriptors.Entry{{Key: choice.By, Value: look.id}}))
}

// planPaths returns the ways to the first few rules that apply plans. Those in shadow mode come last.
func planPaths(domain *config.Domain) (paths [][]*config.Node) {
	var inShadow [][]*config.Node
	var walk func(above, nodes []*config.Node)
	walk = func(above, nodes []*config.Node) {
		for _, node := range nodes {
			// No value can be made up for an expression or for networks.
			if len(paths) == maxGuesses || node.Regex != nil || node.Networks != nil {
				continue
			}
			if node.Plan == nil && node.Children == nil {
				continue
			}
			path := append(slices.Clip(above), node)
			switch {
			case node.Plan == nil:
			case node.Shadow:
				inShadow = append(inShadow, path)
			default:
				paths = append(paths, path)
			}
			walk(path, node.Children)
		}
	}
	walk(nil, domain.Nodes)
	if paths == nil {
		return first(inShadow, maxGuesses)
	}
	return paths
}

// withAnotherUser adds a call by another end user, if every call is denied, and the one that speaks
// for them is denied by one end user's bucket. The consumer itself may not be throttled at all.
func (a *api) withAnotherUser(ctx context.Context, look *consumerLook, runs []run) ([]run, error) {
	if slices.ContainsFunc(runs, func(r run) bool { return !r.outcome.Verdict.Denies() }) {
		return runs, nil
	}
	worst := slices.MaxFunc(runs, func(x, y run) int { return compareOutcomes(x.outcome, y.outcome) })
	if worst.outcome.Check == nil {
		return runs, nil
	}
	var others []descriptors.Entry
	for _, entry := range countedPer(worst.d, worst.outcome.Check) {
		if indexOfKey(look.given, entry.Key) < 0 {
			others = append(others, descriptors.Entry{Key: entry.Key, Value: anotherValue})
		}
	}
	if others == nil {
		return runs, nil
	}
	other, err := a.askEach(ctx, look, []question{worst.with(others)})
	return append(runs, other...), err
}
