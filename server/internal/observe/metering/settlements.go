package metering

import (
	"time"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/receipt"
	"github.com/tollgate-rls/tollgate/internal/receipt/fine"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
)

// maxClockLead is how far another replica's clock may be ahead. A stamp from further in
// the future is taken to be false, and is counted at the present time.
const maxClockLead = time.Hour

// settle corrects what was counted for the calls that d settles. A receipt's stamps say who was
// billed what, and when, so each correction goes to the hour of the call itself.
func (o *Observer) settle(domainHistory *history.Domain, d *decision.Decision) {
	domain := o.Rules().Domain(d.DomainName())
	if domain == nil {
		return // the rules changed during the call
	}
	for i := range d.Outcomes {
		outcome := &d.Outcomes[i]
		// Only the rules' meters count, so that callers cannot make up figures. The history keeps
		// the name, so it gets the rules' string and not the receipt's.
		meter := domain.Meters[outcome.Meter]
		if meter == nil || !outcome.Corrects() {
			continue
		}
		for _, stamp := range outcome.Stamps {
			correction := correctionOf(outcome, &stamp, meter.Name)
			if d.Undoes {
				// The call is being taken out whole, so it leaves no estimate to compare with.
				correction.Count(history.Name{Kind: history.Estimated, Label: meter.Name}, countedBy(&stamp).rounded.Negated())
			}
			addAt(domainHistory, d, &stamp, correction)
		}
	}
	for _, stamp := range d.Unserved {
		if stamp.Meter == "" {
			requests := history.Product(stamp.Hits, stamp.Cost, config.One)
			addAt(domainHistory, d, &stamp, &history.Usage{Allowed: -1, Requests: requests.Negated()})
		}
	}
}

// correctionOf returns the difference between an outcome and what a stamp says was counted.
func correctionOf(outcome *descriptors.Outcome, stamp *receipt.Stamp, meter string) *history.Usage {
	times := uint64(1)
	if outcome.PerHit {
		times = max(stamp.Hits, 1)
	}
	actual := unitsOf(times, stamp.Cost, fine.Join(outcome.Amount, outcome.AmountRest))

	correction := new(history.Usage)
	if difference := actual.plus(countedBy(stamp).negated()); difference != (units{}) {
		difference.countIn(correction, meter)
	}
	if stamp.Unsettled && outcome.IsTrue {
		correction.Count(history.Name{Kind: history.Unsettled, Label: meter}, history.Whole(-1))
		correction.Count(history.Name{Kind: history.UnsettledUnits, Label: meter}, countedBy(stamp).rounded.Negated())
	}
	return correction
}

// countedBy returns the units that history counted when it gave a stamp.
func countedBy(stamp *receipt.Stamp) units {
	counted := unitsOf(stamp.Hits, stamp.Cost, fine.Join(stamp.Weight, stamp.WeightRest))
	if !stamp.Exact {
		counted.rest = history.Quantity{}
	}
	return counted
}

// addAt adds usage to the history that a stamp names.
func addAt(domainHistory *history.Domain, d *decision.Decision, stamp *receipt.Stamp, usage *history.Usage) {
	if usage.IsEmpty() {
		return
	}
	at := time.UnixMicro(stamp.At)
	subscription := history.ParseSubscription(stamp.Subscription)
	// A settlement that brings only a weight says nothing of when its call was made.
	if stamp.At == 0 || at.After(d.Started.Add(maxClockLead)) {
		at = d.Started
		subscription = presentSubscription(d, stamp.Consumer)
	}
	domainHistory.AddUnder(subscription, stamp.Consumer, at, usage)
}

// presentSubscription returns that of a consumer whom the call names, or else one that is not known.
func presentSubscription(d *decision.Decision, consumer string) history.Subscription {
	for i := range d.Items {
		if d.Items[i].KeepsHistory() && d.Items[i].Consumer.ID == consumer {
			return d.SubscriptionOf(i)
		}
	}
	return history.Subscription{}
}
