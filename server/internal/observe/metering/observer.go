// Package metering reads from each decision what its consumers used, for their history.
//
// A call counts once for each consumer that it names, however many descriptors name that
// consumer, and its units count once for each descriptor and meter, however many limits
// share the meter. Units are first counted at the weight that the call was charged, and
// corrected when it is settled. Figures take their names from the rules, so callers cannot
// make up new ones.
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

	settled recentSettlements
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
	domainHistory := o.Recorder.Domain(d.DomainName())
	if domainHistory == nil || d.Err != nil {
		return
	}
	usage, _ := usages.Get().(*history.Usage)
	defer usages.Put(usage)
	for i := range d.Items {
		consumer := d.Verdicts[i].HistoryID()
		if consumer == "" {
			continue
		}
		// All of a consumer's descriptors are counted together, at the first of them.
		isCounted := slices.ContainsFunc(d.Verdicts[:i], func(v decision.Verdict) bool { return v.HistoryID() == consumer })
		if isCounted {
			continue
		}
		usage.Reset()
		countConsumer(usage, d, consumer, i)
		if !usage.IsEmpty() {
			domainHistory.Add(consumer, d.Started, usage)
		}
	}
	if d.Settles {
		o.settle(domainHistory, d)
	}
}

// countConsumer counts the call once, and the charges of each descriptor from first
// on that names the consumer.
func countConsumer(usage *history.Usage, d *decision.Decision, consumer string, first int) {
	var called, probed bool
	for i := first; i < len(d.Items); i++ {
		if d.Verdicts[i].HistoryID() != consumer {
			continue
		}
		descriptor := &d.Call.Descriptors[i]
		hits := d.Call.HitsOf(descriptor)
		if hits > 0 {
			countCharges(usage, d, i, hits)
		}
		// Refunds and settlements adjust an earlier call, which was counted then.
		if descriptor.Refund || d.Settles {
			continue
		}
		if hits == 0 {
			probed = true
			continue
		}
		called = true
		if !d.Response.Denied {
			countLimitsPassed(usage, d, i)
		}
	}
	switch {
	case called && d.Response.Denied:
		usage.Denied = 1
		usage.Count(nameOfLimit(history.DeniedBy, d, d.Culprit, consumer), history.Whole(1))
	case called:
		usage.Allowed = 1
	case probed && d.Response.Denied:
		usage.Count(history.Name{Kind: history.RefusedProbes}, history.Whole(1))
	}
}

// countCharges counts a descriptor's requests, and its units once for each meter.
func countCharges(usage *history.Usage, d *decision.Decision, item int, hits uint64) {
	verdict := &d.Verdicts[item]
	refund := d.Call.Descriptors[item].Refund
	// A refund lands whatever the answer, as does a charge that comes with a settlement.
	lands := refund || d.Settles || !d.Response.Denied
	isCharged := func(c *decision.Check) bool {
		if c.Correction != nil {
			return false // settle counts these
		}
		// A limit with charge: always is paid by a denied call too, unless it refused the call outright.
		return lands || (c.Limit.Always && c.Refusal == "")
	}
	amount := func(weight fine.Weight) history.Quantity {
		q := unitsOf(hits, verdict.Rule.Cost, weight)
		if refund {
			return q.Negated()
		}
		return q
	}

	// Beside a settlement, a descriptor that is charged nothing only repeats the settled call's.
	isRequest := lands && !d.Settles
	for i := range verdict.Checks {
		c := &verdict.Checks[i]
		if !isCharged(c) {
			continue
		}
		meter := c.Limit.Meter
		// A denied call counts as a request only if a limit on requests was charged for it.
		if lands || meter == nil {
			isRequest = true
		}
		if meter == nil {
			continue
		}
		meterIsCounted := slices.ContainsFunc(verdict.Checks[:i], func(other decision.Check) bool {
			return other.Limit.Meter == meter && isCharged(&other)
		})
		if meterIsCounted {
			continue
		}
		// A settlement corrects the units, and leaves the estimate to compare them with.
		usage.Count(history.Name{Kind: history.Units, Label: meter.Name}, amount(c.ExactWeight()))
		if !refund {
			usage.Count(history.Name{Kind: history.Estimated, Label: meter.Name}, amount(c.ExactWeight()))
		}
	}
	if isRequest {
		usage.Requests = usage.Requests.Plus(amount(fine.Of(config.One)))
	}
}

// countLimitsPassed counts the limits that an allowed call was over, once each. Those are
// limits that only flag, degrade or shadow, or quotas that had an alternative.
func countLimitsPassed(usage *history.Usage, d *decision.Decision, item int) {
	verdict := &d.Verdicts[item]
	for i := range verdict.Checks {
		c := &verdict.Checks[i]
		if !c.Result.Denied {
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
