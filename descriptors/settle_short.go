package descriptors

import (
	"fmt"
	"hash/crc32"
	"slices"
	"strings"

	"bytes"
	"strconv"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/receipt"
	"github.com/tollgate-rls/tollgate/internal/receipt/fine"
)

// shortReceiptKey is the single entry of a descriptor that carries a short receipt.
const shortReceiptKey = "tollgate.settle"

// A shortReceipt is the form under receipts.<meter>. It reads meter=weight, then
// ;checksum for each bucket that let the call through without charging it. The
// call's descriptors are repeated beside it, to name the buckets. Where that is
// not enough to settle by, a whole receipt follows after one more ;.
//
// Alone, it does not say when the call was charged or at what price, so it is settled by the
// rules as they are when it comes back.
type shortReceipt struct {
	charged     config.Amount // the weight that each hit was charged at
	unpaid      string        // all that follows the weight, which is searched for checksums
	kindIsGiven bool          // one of its corrections already names the kind of call that learns from it
}

func isShortReceipt(d *Descriptor) bool {
	return len(d.Entries) == 1 && d.Entries[0].Key == shortReceiptKey
}

// Receipt returns the short receipt for one meter of an admitted call, or "" if the
// call has nothing on it that such a receipt can settle.
func (b *Bill) Receipt(w *Weighing, results []backend.Result) string {
	return string(b.AppendReceipt(nil, w, results))
}

// AppendReceipt appends what Receipt returns.
func (b *Bill) AppendReceipt(text []byte, w *Weighing, results []backend.Result) []byte {
	var charged config.Amount
	var unpaid strings.Builder
	settleable := false
	spent := backend.SpentGroups(b.Requests, results)
	for i := range b.Lines {
		line := &b.Lines[i]
		if line.Limit.Meter != w.Meter || !b.awaitsReceipt(line.Item) {
			continue
		}
		settleable = true
		// A call without hits was charged nothing, so its settlement pays in full.
		if line.Hits > 0 {
			charged = w.Weight
		}
		// A line can be over its limit in a call that is admitted, as one in shadow can. It is
		// then charged only if its limit always is, and never if it was refused. The same
		// goes for the rest of a spent quota group.
		paysAnyway := line.Limit.Always && line.Refusal == ""
		if (results[i].Denied || spent[b.Requests[i].Quota]) && !paysAnyway {
			unpaid.WriteString(";" + checksum(b.Requests[i].Key))
		}
	}
	for _, use := range b.Uses {
		if use.Meter == w.Meter && b.awaitsReceipt(use.Item) {
			settleable = true
			if use.Hits > 0 {
				charged = w.Weight
			}
		}
	}
	// A short receipt settles one meter alone, which would leave a priced one at its estimate.
	if !settleable || w.isPart || w.price != nil {
		return text
	}
	text = append(text, w.Meter.Name...)
	text = append(text, '=')
	text = appendAmount(text, charged)
	return append(text, unpaid.String()...)
}

// appendAmount appends an amount's String, without the allocation.
func appendAmount(text []byte, amount config.Amount) []byte {
	text = strconv.AppendInt(text, int64(amount/config.One), 10)
	if amount%config.One == 0 {
		return text
	}
	// Adding one gives the fraction its leading zeros, and the point then takes that digit's place.
	point := len(text)
	text = strconv.AppendInt(text, int64(config.One+amount%config.One), 10)
	text[point] = '.'
	return bytes.TrimRight(text, "0")
}

// awaitsReceipt reports whether what a descriptor charges can be settled later. A refund cannot,
// nor an amount that is reported.
func (b *Bill) awaitsReceipt(item int) bool {
	return !b.call.Descriptors[item].Refund && b.Items[item].reported() == nil
}

func checksum(key []byte) string { return fmt.Sprintf("%08x", crc32.ChecksumIEEE(key)) }

func (b *Bill) readShortReceipt(s *settlement, text string) error {
	// Nothing after the meter's name holds an =, so the last one ends the name.
	equals := strings.LastIndexByte(text, '=')
	weight, unpaid, _ := strings.Cut(text[equals+1:], ";")
	charged, err := config.ParseAmount(weight)
	if equals < 0 || err != nil {
		return fmt.Errorf("the value of %s is not a receipt from an earlier answer", shortReceiptKey)
	}
	s.meter = text[:equals]
	if s.meter == "" {
		return fmt.Errorf("the value of %s names no meter", shortReceiptKey)
	}
	s.short = &shortReceipt{charged: charged, unpaid: unpaid}

	lastPart := unpaid[strings.LastIndexByte(unpaid, ';')+1:]
	if !strings.HasPrefix(lastPart, receipt.Prefix) {
		return nil
	}
	s.receipt, err = b.decodeReceipt(lastPart)
	if err != nil {
		return fmt.Errorf("the value of %s %w", shortReceiptKey, err)
	}
	return nil
}

// shortSettlementOf returns the call's short receipt for a meter, or nil. The meter may be nil.
func (b *Bill) shortSettlementOf(m *config.Meter) *settlement {
	if m == nil {
		return nil
	}
	for i := range b.settlements {
		s := &b.settlements[i]
		if s.short != nil && s.meter == m.Name {
			return s
		}
	}
	return nil
}

// takeRepeats deals with the descriptors that only repeat the settled call's. Their
// limits on a short receipt's meter become its corrections, and the rest go.
func (b *Bill) takeRepeats() {
	b.findRepeats()
	b.keepLines(func(line *Line) bool {
		if !b.Items[line.Item].repeatsSettledCall {
			return true
		}
		s := b.shortSettlementOf(line.Limit.Meter)
		if s == nil || s.receipt != nil {
			// Nothing settles this line, or a whole receipt brings a line of its own for it.
			// An unlimited line charges nothing, and is kept to mark its item as unlimited.
			return line.Limit.Unlimited
		}

		line.Hits = max(line.Hits, 1)
		line.setWeight(s.actual)
		b.guessStamp(s, line)
		line.Correction = &receipt.Correction{Meter: s.meter, Rule: b.MetricName(line.Item), Weight: line.Weight}
		// A call must be learned from once, however many buckets it was charged to.
		if !s.short.kindIsGiven {
			line.Correction.Kind = b.kind(line.Limit.Meter)
			s.short.kindIsGiven = true
		}
		return true
	})
}

// guessStamp says whose history a weight alone corrects: that of the descriptors beside it, once
// for each consumer. Nothing says when the call was made, so the stamp has no time.
func (b *Bill) guessStamp(s *settlement, line *Line) {
	item := &b.Items[line.Item]
	outcome := &b.Outcomes[s.outcomeIndex]
	isStamped := slices.ContainsFunc(outcome.Stamps, func(stamp receipt.Stamp) bool { return stamp.Consumer == item.Consumer.ID })
	if !item.keepsHistory || isStamped {
		return
	}
	outcome.Stamps = append(outcome.Stamps, receipt.Stamp{
		Consumer: item.Consumer.ID,
		Meter:    s.meter,
		Hits:     line.Hits,
		Cost:     line.Cost,
		Weight:   s.short.charged,
		Exact:    true,
	})
}

// findRepeats marks the items that only repeat a descriptor of the settled call.
func (b *Bill) findRepeats() {
	// Repeats should have no hits, so that they cost nothing when Envoy sends them
	// after a denial. If none is like that, they are the ones on the meter.
	isOnMeter := func(line Line) bool { return b.shortSettlementOf(line.Limit.Meter) != nil }
	someHaveNoHits := slices.ContainsFunc(b.Lines, func(line Line) bool { return line.Hits == 0 && isOnMeter(line) })

	for _, line := range b.Lines {
		if line.Hits == 0 || (!someHaveNoHits && isOnMeter(line)) {
			b.Items[line.Item].repeatsSettledCall = true
		}
	}
}

// guessCharge takes a line to have been charged the receipt's weight, at no known time.
func (r *shortReceipt) guessCharge(line *Line, key []byte) *receipt.Charge {
	return &receipt.Charge{
		Tokens: line.Limit.tokens(line.Hits, line.Cost, fine.Of(r.charged)),
		Unpaid: r.unpaid != "" && strings.Contains(r.unpaid, checksum(key)),
	}
}
