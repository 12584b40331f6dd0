package metering

import (
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/structpb"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/history"
	"github.com/tollgate-rls/tollgate/internal/receipt"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

// A stamp is what history counted for one descriptor on one meter. It travels in the
// receipt, because a settlement has nothing else to say whose it is: a receipt's
// buckets may be a group's, or have hashed keys.
type stamp struct {
	consumer, meter string
	at              time.Time
	hits            uint64
	cost, weight    config.Amount
}

// A stamp is written as a charge on a meter that no rule has, so every release can
// read the receipt, and none corrects a bucket for it.
const (
	stampKey   = "{#history1}"
	stampMeter = "\x00"
)

func (s stamp) charge() receipt.Charge {
	return receipt.Charge{
		Key: stampKey, Meter: stampMeter + s.meter, Label: s.consumer, Hits: s.hits, Cost: s.cost, Unpaid: true,
		Reading: backend.Reading{At: s.at.UnixMicro()},
		Limit:   config.Limit{Amount: s.weight, Burst: s.weight, Initial: s.weight, Unit: config.Second, Multiplier: 1, Capacity: backend.MaxCapacity},
	}
}

func stampIn(c *receipt.Charge) (_ stamp, ok bool) {
	meter, ok := strings.CutPrefix(c.Meter, stampMeter)
	return stamp{c.Label, meter, time.UnixMicro(c.Reading.At), c.Hits, c.Cost, c.Limit.Amount}, ok && c.Key == stampKey
}

func stampsOf(d *decision.Decision) (stamps []receipt.Charge) {
	for _, verdict := range d.Verdicts {
		id := consumerOf(verdict.Item)
		if id == "" {
			continue
		} else if !history.IsValidID(id) {
			id = history.PooledID
		}
		for i := range verdict.Checks {
			if c := &verdict.Checks[i]; !c.Refund && isFirstOnItsMeter(verdict.Checks, i) {
				stamps = append(stamps, stamp{id, c.Limit.Meter.Name, d.Started, c.Hits, c.Cost, c.Weight}.charge())
			}
		}
	}
	return stamps
}

func isFirstOnItsMeter(checks []decision.Check, i int) bool {
	meter := checks[i].Limit.Meter
	return meter != nil && !slices.ContainsFunc(checks[:i], func(c decision.Check) bool { return c.Limit.Meter == meter })
}

// stampReceipts adds stamps to each form of the answer's receipt.
func (o *Observer) stampReceipts(d *decision.Decision) {
	place := slices.IndexFunc(d.Response.Notes, func(note config.Header) bool {
		domain, ok := strings.CutPrefix(note.Name, "receipt_")
		return ok && domain == d.DomainName()
	})
	if place < 0 {
		return
	}
	stamps := stampsOf(d)
	if len(stamps) == 0 {
		return
	}
	whole, err := receipt.Decode(d.Response.Notes[place].Value)
	if err != nil {
		return // nor could it be settled
	}
	var fits bool
	if d.Response.Notes[place].Value, fits = encodeWith(*whole, stamps); !fits {
		o.ReceiptFull()
	}

	// A short receipt gets a whole one at its end, which also lets a repeat be recognised.
	shorts := d.Response.Metadata.GetFields()["receipts"].GetStructValue().GetFields()
	for meter, short := range shorts {
		own := chargesOn(stampMeter+meter, stamps)
		if len(own) == 0 {
			continue
		}
		text, part := short.GetStringValue(), *whole
		part.Charges = chargesOn(meter, whole.Charges)
		if len(part.Charges) < bucketsOn(meter, d) {
			continue // the whole receipt was cut short, and would settle fewer buckets
		}
		if start, _, found := cutWholeReceipt(text); found {
			text = start
		}
		stamped, _ := encodeWith(part, own)
		shorts[meter] = structpb.NewStringValue(text + ";" + stamped)
	}
}

// encodeWith puts the stamps last, so that they never take a bucket's room.
func encodeWith(r receipt.Receipt, stamps []receipt.Charge) (text string, fits bool) {
	r.Charges = slices.Concat(r.Charges, stamps)
	text, leftOut := r.Encode()
	return text, leftOut == 0
}

func chargesOn(meter string, charges []receipt.Charge) []receipt.Charge {
	return slices.DeleteFunc(slices.Clone(charges), func(c receipt.Charge) bool { return c.Meter != meter })
}

func bucketsOn(meter string, d *decision.Decision) (count int) {
	isOn := func(line *descriptors.Line) bool {
		return line.Limit.Meter != nil && line.Limit.Meter.Name == meter && line.Limit.Algorithm != backend.Acceleration
	}
	for i := range d.Lines {
		if line := &d.Lines[i]; isOn(line) && !d.Call.Descriptors[line.Item].Refund {
			count++
		}
	}
	return count
}

// cutWholeReceipt parts a short receipt from the whole one at its end, if it has one.
func cutWholeReceipt(short string) (start, whole string, found bool) {
	cut := strings.LastIndexByte(short, ';')
	if cut < strings.LastIndexByte(short, '=') || !strings.HasPrefix(short[cut+1:], receipt.Prefix) {
		return short, "", false
	}
	return short[:cut], short[cut+1:], true
}
