package metering

import (
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/receipt"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
)

const shortReceiptKey = "tollgate.settle"

// settle corrects the units that were counted for the calls that d settles.
func (o *Observer) settle(book *history.Book, d *decision.Decision) {
	domain := o.Rules().Domain(d.DomainName())
	for _, verdict := range d.Verdicts {
		for i := range verdict.Checks {
			correction := verdict.Checks[i].Correction
			if correction == nil || correction.Repeated || domain == nil {
				continue
			}
			// Only the rules' meters count, so that callers cannot make up figures.
			switch meter := domain.Meters[correction.Meter]; {
			case meter == nil:
			case len(correction.Stamps) > 0:
				// Each further bucket of the meter then looks like a repeat.
				if o.settled.isNew(settlement{correction.Receipt, meter.Name}) {
					settleStamps(book, d, &verdict.Checks[i], meter.Name)
				}
			case correction.Receipt == 0 && verdict.HistoryID() != "" && isFirstOnItsMeter(verdict.Checks, i):
				settleByWeight(book, d, &verdict.Checks[i], meter.Name)
			}
		}
	}
}

func isFirstOnItsMeter(checks []decision.Check, i int) bool {
	return !slices.ContainsFunc(checks[:i], func(c decision.Check) bool { return c.Limit.Meter == checks[i].Limit.Meter })
}

// settleStamps corrects the hour of the call itself, beside its estimate.
func settleStamps(book *history.Book, d *decision.Decision, c *decision.Check, meter string) {
	for _, s := range c.Correction.Stamps {
		times := uint64(1)
		if c.Correction.PerHit {
			times = max(s.Hits, 1)
		}
		if s.At > d.Started.Add(maxClockLead).UnixMicro() {
			s.At = d.Started.UnixMicro()
		}
		s.Meter = meter // not the receipt's copy
		correct(book, s, history.Product(times, s.Cost, c.Weight))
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
			s := receipt.Stamp{Consumer: d.Items[c.Item].Consumer.ID, Meter: meter, At: d.Started.UnixMicro(), Hits: c.Hits, Cost: c.Cost, Weight: weight}
			correct(book, s, history.Product(c.Hits, c.Cost, c.Correction.Weight))
			return
		}
	}
}

func correct(book *history.Book, s receipt.Stamp, actual history.Quantity) {
	if difference := actual.Plus(history.Product(s.Hits, s.Cost, s.Weight).Negated()); difference != (history.Quantity{}) {
		book.Add(s.Consumer, time.UnixMicro(s.At), &history.Usage{Figures: []history.Figure{{Name: history.Name{Kind: history.Units, Label: s.Meter}, Quantity: difference}}})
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
// those after a minute, or during an outage.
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
