package descriptors

import (
	"fmt"
	"hash/crc32"
	"strings"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// settleKey is the single entry of a descriptor that carries a receipt.
const settleKey = "tollgate.settle"

// A receipt reads meter=weight, then ;checksum for each bucket that let the call
// through without charging it. Settling skips those, or it would refund them
// what they were never paid.
type receipt struct {
	meter           string
	charged, actual config.Amount
	unpaid          string
}

func isReceipt(d *Descriptor) bool {
	return len(d.Entries) == 1 && d.Entries[0].Key == settleKey
}

func (b *Bill) readReceipt(d *Descriptor) error {
	if !isReceipt(d) {
		return nil
	}
	text := d.Entries[0].Value
	split := strings.LastIndexByte(text, '=')
	weight, unpaid, _ := strings.Cut(text[split+1:], ";")
	charged, err := config.ParseAmount(weight)
	if split < 0 || err != nil {
		return fmt.Errorf("%w: the value of %s is not a receipt from an earlier answer", ErrInvalid, settleKey)
	}
	actual := config.Amount(min(b.call.HitsOf(d), uint64(config.MaxAmount/config.One))) * config.One
	b.receipts, b.Settles = append(b.receipts, receipt{text[:split], charged, actual, unpaid}), true
	return nil
}

func (b *Bill) receiptFor(m *config.Meter) *receipt {
	for i := range b.receipts {
		if m != nil && b.receipts[i].meter == m.Name {
			return &b.receipts[i]
		}
	}
	return nil
}

// Receipt returns the receipt for one meter of an admitted call, or "" if the
// call only gave tokens back.
func (b *Bill) Receipt(w *Weighing, results []backend.Result) string {
	var charged config.Amount
	var unpaid string
	settleable := false
	for i, line := range b.Lines {
		if line.Limit.Meter != w.Meter || b.call.Descriptors[line.Item].Refund {
			continue
		}
		if settleable = true; line.Hits > 0 {
			charged = w.Weight
		}
		if results[i].Denied && (!line.Limit.Always || line.Refusal != "") {
			unpaid += ";" + checksum(b.Requests[i].Key)
		}
	}
	if !settleable {
		return ""
	}
	return w.Meter.Name + "=" + charged.String() + unpaid
}

func checksum(key []byte) string { return fmt.Sprintf("%08x", crc32.ChecksumIEEE(key)) }

// settle makes a line pay, or get back, the difference from what it was charged.
func (b *Bill) settle(line *Line, r *backend.Request) {
	// The original descriptors come with no hits, so that they cost nothing when
	// Envoy sends them after a denial, without a receipt.
	line.Hits = max(line.Hits, 1)
	receipt := b.receiptFor(line.Limit.Meter)
	r.Op, r.Advisory = backend.Peek, true
	if line.Limit.Amount == 0 || receipt.unpaid != "" && strings.Contains(receipt.unpaid, checksum(r.Key)) {
		return
	}
	owed := line.Limit.tokens(line.Hits, line.Cost, receipt.actual) - line.Limit.tokens(line.Hits, line.Cost, receipt.charged)
	if owed > 0 {
		r.Op, r.Cost, r.Always = backend.Take, owed, true
	} else if owed < 0 {
		r.Op, r.Cost = backend.Refund, -owed
	}
}
