package metering

import (
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/receipt"
	"github.com/tollgate-rls/tollgate/internal/receipt/fine"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
)

// shortReceiptKey is the key of the entry in which a short receipt comes back.
const shortReceiptKey = "tollgate.settle"

// settle corrects the units that were counted for the calls that d settles.
func (o *Observer) settle(domainHistory *history.Domain, d *decision.Decision) {
	domain := o.Rules().Domain(d.DomainName())
	if domain == nil {
		return // the rules changed during the call
	}
	for _, verdict := range d.Verdicts {
		for i := range verdict.Checks {
			c := &verdict.Checks[i]
			correction := c.Correction
			if correction == nil || correction.Repeated {
				continue
			}
			// Only the rules' meters count, so that callers cannot make up figures.
			meter := domain.Meters[correction.Meter]
			if meter == nil {
				continue
			}
			if len(correction.Stamps) > 0 {
				// Each bucket of the meter brings the same stamps. All but the first look
				// like repeats, so the units are corrected once.
				if o.settled.add(settlement{receipt: correction.Receipt, meter: meter.Name}) {
					settleStamps(domainHistory, d, c, meter.Name)
				}
				continue
			}
			isWeightAlone := correction.Receipt == 0
			if isWeightAlone && verdict.HistoryID() != "" && isFirstOnItsMeter(verdict.Checks, i) {
				settleByWeight(domainHistory, d, c, meter.Name)
			}
		}
	}
}

func isFirstOnItsMeter(checks []decision.Check, i int) bool {
	return !slices.ContainsFunc(checks[:i], func(c decision.Check) bool { return c.Limit.Meter == checks[i].Limit.Meter })
}

// settleStamps settles by a receipt's stamps, which say who was charged what, and when. So
// the correction goes to the hour of the call itself, beside its estimate.
func settleStamps(domainHistory *history.Domain, d *decision.Decision, c *decision.Check, meter string) {
	for _, stamp := range c.Correction.Stamps {
		times := uint64(1)
		if c.Correction.PerHit {
			times = max(stamp.Hits, 1)
		}
		if stamp.At > d.Started.Add(maxClockLead).UnixMicro() {
			stamp.At = d.Started.UnixMicro()
		}
		// The history keeps the name, so it gets the rules' string and not the receipt's.
		stamp.Meter = meter
		correct(domainHistory, stamp, history.Product(times, stamp.Cost, c.Weight))
	}
}

// settleByWeight is for a short receipt that has no whole one at its end, such as one
// that the caller wrote itself. The descriptors beside it say whose it is. Nothing says
// when the call was made, so the correction goes to the present hour.
func settleByWeight(domainHistory *history.Domain, d *decision.Decision, c *decision.Check, meter string) {
	for _, descriptor := range d.Call.Descriptors {
		if len(descriptor.Entries) != 1 || descriptor.Entries[0].Key != shortReceiptKey {
			continue
		}
		// The value is "METER=WEIGHT", perhaps with more after a semicolon.
		rest, found := strings.CutPrefix(descriptor.Entries[0].Value, meter+"=")
		text, _, _ := strings.Cut(rest, ";")
		charged, err := config.ParseAmount(text)
		if !found || err != nil {
			continue
		}
		stamp := receipt.Stamp{
			Consumer: d.Items[c.Item].Consumer.ID,
			Meter:    meter,
			At:       d.Started.UnixMicro(),
			Hits:     c.Hits,
			Cost:     c.Cost,
			Weight:   charged,
		}
		correct(domainHistory, stamp, history.Product(c.Hits, c.Cost, c.Correction.Weight))
		return
	}
}

// correct adds the difference between a call's actual units and those that its stamp says were counted.
func correct(domainHistory *history.Domain, stamp receipt.Stamp, actual history.Quantity) {
	counted := unitsOf(stamp.Hits, stamp.Cost, fine.Join(stamp.Weight, stamp.WeightRest))
	difference := actual.Plus(counted.Negated())
	if difference == (history.Quantity{}) {
		return
	}
	figure := history.Figure{
		Name:     history.Name{Kind: history.Units, Label: stamp.Meter},
		Quantity: difference,
	}
	domainHistory.Add(stamp.Consumer, time.UnixMicro(stamp.At), &history.Usage{Figures: []history.Figure{figure}})
}

// maxClockLead is how far another replica's clock may be ahead. A stamp from further in
// the future is taken to be false, and is counted at the present time.
const maxClockLead = time.Hour

// A settlement names the settling of one meter of one receipt.
type settlement struct {
	receipt uint64
	meter   string
}

// rememberedSettlements is the least that recentSettlements holds, and half the most.
const rememberedSettlements = 100_000

// recentSettlements recognises the repeats on this replica that the store does not:
// those after a minute, or during an outage. It keeps two generations, and forgets the
// older when the newer is full. A repeat of one that it has forgotten is counted again.
type recentSettlements struct {
	mu           sync.Mutex
	newer, older map[settlement]bool
}

// add remembers a settlement, and reports whether it is new.
func (r *recentSettlements) add(s settlement) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.newer[s] || r.older[s] {
		return false
	}
	if r.newer == nil || len(r.newer) == rememberedSettlements {
		r.older = r.newer
		r.newer = map[settlement]bool{}
	}
	r.newer[s] = true
	return true
}
