package metering

import (
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/history"
	"github.com/tollgate-rls/tollgate/internal/receipt"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

// The entries that carry a receipt.
const wholeReceiptKey, shortReceiptKey = "tollgate.receipt", "tollgate.settle"

// settle corrects the units that were counted for the calls that d settles.
func (o *Observer) settle(book *history.Book, d *decision.Decision) {
	domain := o.Rules().Domain(d.DomainName())
	for item, verdict := range d.Verdicts {
		for i := range verdict.Checks {
			correction := verdict.Checks[i].Correction
			if correction == nil || correction.Repeated || domain == nil {
				continue
			}
			// Only the rules' meters count, so that callers cannot make up figures.
			switch meter := domain.Meters[correction.Meter]; {
			case meter == nil:
			case correction.Receipt != 0:
				// Each further bucket of the meter then looks like a repeat.
				if o.settled.isNew(settlement{correction.Receipt, meter.Name}) {
					settleStamps(book, d, &d.Call.Descriptors[item], meter.Name)
				}
			case correction.Receipt == 0 && consumerOf(verdict.Item) != "" && isFirstOnItsMeter(verdict.Checks, i):
				settleByWeight(book, d, &verdict.Checks[i], meter.Name)
			}
		}
	}
}

// settleStamps corrects the hour of the call itself, beside its estimate.
func settleStamps(book *history.Book, d *decision.Decision, descriptor *descriptors.Descriptor, meter string) {
	var text string
	var short bool
	if i := slices.IndexFunc(descriptor.Entries, func(e descriptors.Entry) bool { return e.Key == wholeReceiptKey }); i >= 0 {
		text = descriptor.Entries[i].Value
	} else {
		_, text, short = cutWholeReceipt(descriptor.Entries[0].Value)
	}
	r, err := receipt.Decode(text)
	if err != nil {
		return
	}
	actual := config.Amount(min(d.Call.HitsOf(descriptor), uint64(config.MaxAmount/config.One))) * config.One
	for i := range r.Charges {
		s, ok := stampIn(&r.Charges[i])
		if !ok || s.meter != meter {
			continue
		}
		times := uint64(1)
		if short {
			times = max(s.hits, 1) // that form gives the weight of each hit
		}
		if s.at.Sub(d.Started) > maxClockLead {
			s.at = d.Started
		}
		s.meter = meter // not the receipt's copy
		correct(book, s, history.Product(times, s.cost, actual))
	}
}

// settleByWeight is for a short receipt that has no whole one at its end, such as one
// that the caller wrote itself. The descriptors beside it say whose it is.
func settleByWeight(book *history.Book, d *decision.Decision, c *decision.Check, meter string) {
	for _, descriptor := range d.Call.Descriptors {
		if len(descriptor.Entries) != 1 || descriptor.Entries[0].Key != shortReceiptKey {
			continue
		}
		rest, found := strings.CutPrefix(descriptor.Entries[0].Value, meter+"=")
		text, _, _ := strings.Cut(rest, ";")
		if weight, err := config.ParseAmount(text); found && err == nil {
			s := stamp{d.Items[c.Item].Consumer.ID, meter, d.Started, c.Hits, c.Cost, weight}
			correct(book, s, history.Product(c.Hits, c.Cost, c.Correction.Weight))
			return
		}
	}
}

func correct(book *history.Book, s stamp, actual history.Quantity) {
	if difference := actual.Plus(history.Product(s.hits, s.cost, s.weight).Negated()); difference != (history.Quantity{}) {
		book.Add(s.consumer, s.at, &history.Usage{Figures: []history.Figure{{Name: history.Name{Kind: history.Units, Label: s.meter}, Quantity: difference}}})
	}
}

// maxClockLead is how far another replica's clock may be ahead. A later stamp is false.
const maxClockLead = time.Hour

type settlement struct {
	receipt uint64
	meter   string
}

// rememberedSettlements is the least that recentSettlements holds, and half the most.
const rememberedSettlements = 100_000

// recentSettlements recognises the repeats on this replica that the store does not:
// those after a minute, during an outage, or of estimated limits.
type recentSettlements struct {
	mu           sync.Mutex
	newer, older map[settlement]bool
}

func (r *recentSettlements) isNew(s settlement) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.newer[s] || r.older[s] {
		return false
	}
	if r.newer == nil || len(r.newer) == rememberedSettlements {
		r.newer, r.older = map[settlement]bool{}, r.newer
	}
	r.newer[s] = true
	return true
}
