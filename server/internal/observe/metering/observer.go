// Package metering adds each served call to its consumers' usage history.
//
// What a call adds is worked out with its price, as descriptors.Use, and depends on no limit.
// This package only asks whether the call was served. Units are first counted at the call's
// estimate, and corrected when it is settled. Figures take their names from the rules, so
// callers cannot make up new ones.
package metering

import (
	"slices"
	"sync"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/receipt/fine"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
)

// An Observer is a decision.Observer that counts the calls of rules with history.
type Observer struct {
	Recorder *history.Recorder
	// Rules returns the rules in force, whose meters are the only ones that can be settled.
	Rules func() *descriptors.Index
}

// Retentions returns, for each domain that keeps history, the longest that its rules ask for.
func Retentions(rules *config.Rules) map[string]history.Retention {
	all := map[string]history.Retention{}
	var visit func(domain string, nodes []*config.Node)
	visit = func(domain string, nodes []*config.Node) {
		for _, node := range nodes {
			if node.Plan != nil && node.Plan.HistoryDays > 0 {
				all[domain] = history.Retention{
					Hours: max(all[domain].Hours, node.Plan.HistoryHours),
					Days:  max(all[domain].Days, node.Plan.HistoryDays),
				}
			}
			visit(domain, node.Children)
		}
	}
	for _, domain := range rules.Domains {
		visit(domain.Name, domain.Nodes)
	}
	return all
}

// usages are reused, so that observing a call allocates nothing.
var usages = sync.Pool{New: func() any { return new(history.Usage) }}

// Observe implements decision.Observer.
func (o *Observer) Observe(d *decision.Decision) {
	if d.Err != nil || (len(d.Uses) == 0 && !d.Settles) {
		return
	}
	domainHistory := o.Recorder.Domain(d.DomainName())
	if domainHistory == nil {
		return
	}
	usage, _ := usages.Get().(*history.Usage)
	defer usages.Put(usage)

	for uses := d.Uses; len(uses) > 0; {
		// A consumer's uses are next to one another.
		first := uses[0].Item
		consumer := d.Items[first].Consumer.ID
		count := 1
		for count < len(uses) && d.Items[uses[count].Item].Consumer.ID == consumer {
			count++
		}
		usage.Reset()
		countUses(usage, d, uses[:count])
		uses = uses[count:]
		if !usage.IsEmpty() {
			domainHistory.AddUnder(d.SubscriptionOf(first), consumer, d.Started, usage)
		}
	}
	if d.Settles {
		o.settle(domainHistory, d)
	}
}

// countUses counts those of one consumer.
func countUses(usage *history.Usage, d *decision.Decision, uses []descriptors.Use) {
	onlyProbesReports := true
	for _, use := range uses {
		if d.Response.Denied {
			use = use.IfDenied()
		}
		countUse(usage, d, &use)
		onlyProbesReports = onlyProbesReports && use.Meter != nil && use.Hits == 0
	}
	// A rule with reports has no use for the call itself, and its refusals must still show.
	if onlyProbesReports && d.Response.Denied && !d.Settles {
		usage.Count(history.Name{Kind: history.RefusedProbes}, history.Whole(1))
	}
}

func countUse(usage *history.Usage, d *decision.Decision, use *descriptors.Use) {
	// Refunds and settlements adjust an earlier call, which was counted then.
	if use.Meter == nil && !use.Refund && !d.Settles {
		countAnswer(usage, d, use)
	}
	if use.Hits == 0 || !d.Serves(use) {
		return
	}
	amount := unitsOf(use.Hits, use.Cost, fine.Join(use.Weight, use.WeightRest))
	if use.Refund {
		amount = amount.negated()
	}
	if use.Meter == nil {
		usage.Requests = usage.Requests.Plus(amount.rounded)
		return
	}

	// A settlement corrects the units, and leaves the estimate to compare them with.
	amount.countIn(usage, use.Meter.Name)
	if !use.Refund {
		usage.Count(history.Name{Kind: history.Estimated, Label: use.Meter.Name}, amount.rounded)
	}
	if use.Awaited {
		usage.Count(history.Name{Kind: history.Unsettled, Label: use.Meter.Name}, history.Whole(1))
		usage.Count(history.Name{Kind: history.UnsettledUnits, Label: use.Meter.Name}, amount.rounded)
	}
}

// countAnswer counts the call itself, by whether it was served.
func countAnswer(usage *history.Usage, d *decision.Decision, call *descriptors.Use) {
	consumer := d.Items[call.Item].Consumer.ID
	switch {
	case call.Hits == 0 && d.Response.Denied:
		usage.Count(history.Name{Kind: history.RefusedProbes}, history.Whole(1))
	case call.Hits == 0:
		// A probe that passes is not yet a call.
	case d.Serves(call):
		usage.Allowed = 1
		for i := range d.Items {
			if d.Items[i].KeepsHistory() && d.Items[i].Consumer.ID == consumer {
				countLimitsPassed(usage, d, i)
			}
		}
	default:
		usage.Denied = 1
		usage.Count(nameOfLimit(history.DeniedBy, d, d.Culprit, consumer), history.Whole(1))
	}
}

// countLimitsPassed counts the limits that a served call was over, once each. Those are
// limits that only flag, degrade or shadow, quotas that had an alternative, and limits that a
// charge after the response overdrew.
func countLimitsPassed(usage *history.Usage, d *decision.Decision, item int) {
	verdict := &d.Verdicts[item]
	for i := range verdict.Checks {
		c := &verdict.Checks[i]
		if !c.Result.Denied || c.IsProbe() {
			continue
		}
		name := nameOfLimit(history.OverLimit, d, c, verdict.Consumer.ID)
		if !slices.ContainsFunc(usage.Figures, func(f history.Figure) bool { return f.Name == name }) {
			usage.Count(name, history.Whole(1))
		}
	}
}

// nameOfLimit names a limit as a consumer sees it. The name holds none of the call's text.
func nameOfLimit(kind history.Kind, d *decision.Decision, c *decision.Check, consumer string) history.Name {
	switch {
	case c == nil:
		return history.Name{Kind: kind, Label: "(other)"}
	case c.Holder == descriptors.Nobody || d.Items[c.Item].Consumer.ID != consumer:
		// The limit is not of this consumer's plans, so its rule says whose it is.
		return history.Name{Kind: kind, Owner: d.RuleName(c.Item), Label: c.Limit.Label}
	case c.Holder == descriptors.Group:
		return history.Name{Kind: kind, Owner: string(descriptors.Group), Label: c.Limit.Label}
	}
	return history.Name{Kind: kind, Label: c.Limit.Label}
}
