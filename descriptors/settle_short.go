package descriptors

import (
	"fmt"
	"hash/crc32"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/receipt"
)

// shortReceiptKey is the single entry of a descriptor that carries a short receipt.
const shortReceiptKey = "tollgate.settle"

// A shortReceipt is the form under receipts.<meter>. It reads meter=weight, then
// ;checksum for each bucket that let the call through without charging it. The
// call's descriptors are repeated beside it, to name the buckets. Where that is
// not enough to settle by, a whole receipt follows after one more ;.
type shortReceipt struct {
	charged config.Amount
	unpaid  string
	taught  bool // a correction has its kind
}

func isShortReceipt(d *Descriptor) bool {
	return len(d.Entries) == 1 && d.Entries[0].Key == shortReceiptKey
}

// Receipt returns the short receipt for one meter of an admitted call, or "" if the
// call only gave tokens back.
func (b *Bill) Receipt(w *Weighing, results []backend.Result) string {
	var charged config.Amount
	var unpaid strings.Builder
	settleable := false
	for i, line := range b.Lines {
		if line.Limit.Meter != w.Meter || b.call.Descriptors[line.Item].Refund {
			continue
		}
		if settleable = true; line.Hits > 0 {
			charged = w.Weight
		}
		if results[i].Denied && (!line.Limit.Always || line.Refusal != "") {
			unpaid.WriteString(";" + checksum(b.Requests[i].Key))
		}
	}
	if !settleable {
		return ""
	}
	return w.Meter.Name + "=" + charged.String() + unpaid.String()
}

func checksum(key []byte) string { return fmt.Sprintf("%08x", crc32.ChecksumIEEE(key)) }

func (b *Bill) readShortReceipt(s *settlement, text string) error {
	split := strings.LastIndexByte(text, '=')
	weight, unpaid, _ := strings.Cut(text[split+1:], ";")
	charged, err := config.ParseAmount(weight)
	if split < 0 || err != nil {
		return fmt.Errorf("the value of %s is not a receipt from an earlier answer", shortReceiptKey)
	}
	s.meter, s.short = text[:split], &shortReceipt{charged: charged, unpaid: unpaid}
	if last := unpaid[strings.LastIndexByte(unpaid, ';')+1:]; strings.HasPrefix(last, receipt.Prefix) {
		if s.receipt, err = b.decodeReceipt(last); err != nil {
			return fmt.Errorf("the value of %s %w", shortReceiptKey, err)
		}
	}
	return nil
}

func (b *Bill) shortSettlementOf(m *config.Meter) *settlement {
	for i := range b.settlements {
		if s := &b.settlements[i]; m != nil && s.short != nil && s.meter == m.Name {
			return s
		}
	}
	return nil
}

// takeRepeats finds the descriptors that only repeat the settled call's. Their
// limits on a short receipt's meter become its corrections, and the rest go.
func (b *Bill) takeRepeats() {
	// Repeats should have no hits, so that they cost nothing when Envoy sends them
	// after a denial. If none is like that, they are the ones on the meter.
	isOnMeter := func(line Line) bool { return b.shortSettlementOf(line.Limit.Meter) != nil }
	hitless := slices.ContainsFunc(b.Lines, func(line Line) bool { return line.Hits == 0 && isOnMeter(line) })
	repeats := make([]bool, len(b.Items))
	for _, line := range b.Lines {
		repeats[line.Item] = repeats[line.Item] || line.Hits == 0 || !hitless && isOnMeter(line)
	}

	b.keepLines(func(line *Line) bool {
		s := b.shortSettlementOf(line.Limit.Meter)
		if !repeats[line.Item] || s == nil || s.receipt != nil {
			return !repeats[line.Item] || line.Limit.Unlimited
		}
		line.Hits, line.Weight = max(line.Hits, 1), s.actual
		line.Correction = &receipt.Correction{Meter: s.meter, Rule: b.MetricName(line.Item), Weight: s.actual}
		if !s.short.taught {
			line.Correction.Kind, s.short.taught = b.kind(line.Limit.Meter), true
		}
		return true
	})
}

// guessCharge takes a line to have been charged the receipt's weight, at no known time.
func (r *shortReceipt) guessCharge(line *Line, key []byte) *receipt.Charge {
	return &receipt.Charge{
		Tokens: line.Limit.tokens(line.Hits, line.Cost, r.charged),
		Unpaid: r.unpaid != "" && strings.Contains(r.unpaid, checksum(key)),
	}
}
