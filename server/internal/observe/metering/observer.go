// Package metering reads from each decision what its consumers used, for their history.
package metering

import (
	"slices"
	"sync"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
)

// An Observer is a decision.Observer that counts the calls of rules with history.
type Observer struct {
	Recorder *history.Recorder
	Rules    func() *descriptors.Index

	settled recentSettlements
}

// Retentions returns, for each domain that keeps history, the longest that its rules ask for.
func Retentions(rules *config.Rules) map[string]history.Retention {
	all := map[string]history.Retention{}
	var visit func(domain string, nodes []*config.Node)
	visit = func(domain string, nodes []*config.Node) {
		for _, node := range nodes {
			if node.Plan != nil && node.Plan.HistoryDays > 0 {
				all[domain] = history.Retention{Hours: max(all[domain].Hours, node.Plan.HistoryHours), Days: max(all[domain].Days, node.Plan.HistoryDays)}
			}
			visit(domain, node.Children)
		}
	}
	for _, domain := range rules.Domains {
		visit(domain.Name, domain.Nodes)
	}
	return all
}

var usages = sync.Pool{New: func() any { return new(history.Usage) }}

// Observe implements decision.Observer.
func (o *Observer) Observe(d *decision.Decision) {
	book := o.Recorder.Book(d.DomainName())
	if book == nil || d.Err != nil {
		return
	}
	u, _ := usages.Get().(*history.Usage)
	defer usages.Put(u)
	for i := range d.Items {
		id := d.Verdicts[i].HistoryID()
		if id == "" || slices.ContainsFunc(d.Verdicts[:i], func(v decision.Verdict) bool { return v.HistoryID() == id }) {
			continue
		}
		u.Reset()
		if countConsumer(u, d, id, i); !u.IsEmpty() {
			book.Add(id, d.Started, u)
		}
	}
	if d.Settles {
		o.settle(book, d)
	}
}

// countConsumer counts the call once, and the charges of each descriptor from first
// on that names the consumer.
func countConsumer(u *history.Usage, d *decision.Decision, id string, first int) {
	var called, probed bool
	for i := first; i < len(d.Items); i++ {
		if d.Verdicts[i].HistoryID() != id {
			continue
		}
		descriptor := &d.Call.Descriptors[i]
		hits := d.Call.HitsOf(descriptor)
		if hits > 0 {
			countCharges(u, d, i, hits)
		}
		if descriptor.Refund || d.Settles {
			continue
		}
		if called, probed = called || hits > 0, probed || hits == 0; hits > 0 && !d.Response.Denied {
			countLimitsPassed(u, d, i)
		}
	}
	switch {
	case called && d.Response.Denied:
		u.Denied = 1
		u.Count(nameOfLimit(history.DeniedBy, d, d.Culprit, id), history.Whole(1))
	case called:
		u.Allowed = 1
	case probed && d.Response.Denied:
		u.Count(history.Name{Kind: history.RefusedProbes}, history.Whole(1))
	}
}

// countCharges counts a descriptor's requests, and its units once for each meter.
func countCharges(u *history.Usage, d *decision.Decision, item int, hits uint64) {
	verdict, refund := &d.Verdicts[item], d.Call.Descriptors[item].Refund
	// A refund lands whatever the answer, as does a charge that comes with a settlement.
	lands := refund || d.Settles || !d.Response.Denied
	isCharged := func(c *decision.Check) bool {
		return c.Correction == nil && (lands || c.Limit.Always && c.Refusal == "")
	}
	amount := func(weight config.Amount) history.Quantity {
		q := history.Product(hits, verdict.Rule.Cost, weight)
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
		if isRequest = isRequest || lands || meter == nil; meter == nil ||
			slices.ContainsFunc(verdict.Checks[:i], func(other decision.Check) bool { return other.Limit.Meter == meter && isCharged(&other) }) {
			continue
		}
		if u.Count(history.Name{Kind: history.Units, Label: meter.Name}, amount(c.Weight)); !refund {
			u.Count(history.Name{Kind: history.Estimated, Label: meter.Name}, amount(c.Weight))
		}
	}
	if isRequest {
		u.Requests = u.Requests.Plus(amount(config.One))
	}
}

// countLimitsPassed counts the limits that an allowed call was over, once each.
func countLimitsPassed(u *history.Usage, d *decision.Decision, item int) {
	verdict := &d.Verdicts[item]
	for i := range verdict.Checks {
		if c := &verdict.Checks[i]; c.Result.Denied {
			name := nameOfLimit(history.OverLimit, d, c, verdict.Consumer.ID)
			if !slices.ContainsFunc(u.Figures, func(f history.Figure) bool { return f.Name == name }) {
				u.Count(name, history.Whole(1))
			}
		}
	}
}

// nameOfLimit names a limit as a consumer sees it. The name holds none of the call's text.
func nameOfLimit(kind history.Kind, d *decision.Decision, c *decision.Check, id string) history.Name {
	switch {
	case c == nil:
		return history.Name{Kind: kind, Label: "(other)"}
	case c.Holder == descriptors.Nobody || d.Items[c.Item].Consumer.ID != id:
		return history.Name{Kind: kind, Owner: d.RuleName(c.Item), Label: c.Limit.Label}
	case c.Holder == descriptors.Group:
		return history.Name{Kind: kind, Owner: string(descriptors.Group), Label: c.Limit.Label}
	}
	return history.Name{Kind: kind, Label: c.Limit.Label}
}
