package history

import (
	"fmt"
	"slices"
	"time"
)

// A Portion is what one consumer used in one stored hour or day, under one subscription.
// Whatever reads history sums portions.
type Portion struct {
	ID           string
	Start        time.Time
	Subscription Subscription
	// Usage may be changed once the function that was given the portion has returned.
	Usage *Usage

	length Step
}

// Cycle returns the billing cycle that the portion is in. Usage whose subscription is not known
// is from a release that had no cycles, so it goes by the calendar months of UTC.
func (p Portion) Cycle() Cycle {
	if p.Subscription.IsKnown() {
		return p.Subscription.Cycle
	}
	return monthAround(p.Start)
}

// A portionReader turns stored rows into the portions that lie wholly in a span.
type portionReader struct {
	span  Span
	visit func(Portion)

	// These are kept from one row to the next, to spare allocations.
	main, day row
	usage     Usage
}

// readMain reads a consumer's row of the Main table.
// A row that cannot be read is an error, so that it is never invoiced as no usage.
func (p *portionReader) readMain(v Volume, id, value string) error {
	return p.read(&p.main, v, id, value)
}

// readTables reads one consumer's rows from tables that were read together, Main first.
func (p *portionReader) readTables(v Volume, tables []Rows, index int) error {
	id := tables[0].IDs[index]
	if err := p.readMain(v, id, tables[0].Values[index]); err != nil {
		return err
	}
	for _, rows := range tables[1:] {
		if err := p.read(&p.day, v, id, rows.Values[index]); err != nil {
			return err
		}
	}
	return nil
}

// read parses a value into r. The consumer's row of the Main table must be r, or read already,
// since only that has the days' main subscriptions.
func (p *portionReader) read(r *row, v Volume, id, value string) error {
	blame := func(err error) error { return fmt.Errorf("the stored history of %q %w", id, err) }
	if err := r.parse(value); err != nil {
		return blame(err)
	}
	for _, c := range r.cells {
		hour := v.firstHour() + c.hour()
		if !p.span.holds(hour, c.length()) {
			continue
		}
		p.usage.Reset()
		if err := r.addCellTo(&p.usage, c); err != nil {
			return blame(err)
		}
		portion := Portion{ID: id, Start: startOf(hour), length: c.length()}
		if err := p.visitCell(portion, p.main.mainSubscriptionOf(c.day())); err != nil {
			return blame(err)
		}
	}
	return nil
}

// visitCell visits the portions of the cell that is in p.usage.
func (p *portionReader) visitCell(portion Portion, main string) error {
	hasShares := slices.ContainsFunc(p.usage.Figures, func(f Figure) bool { return f.Kind == share })
	if !hasShares {
		return p.visitUnder(portion, main, &p.usage)
	}
	for subscription, usage := range divide(&p.usage, main) {
		if err := p.visitUnder(portion, subscription, usage); err != nil {
			return err
		}
	}
	return nil
}

func (p *portionReader) visitUnder(portion Portion, subscription string, u *Usage) error {
	portion.Subscription = ParseSubscription(subscription)
	if subscription != "" && !portion.Subscription.IsKnown() {
		return errDamaged
	}
	u.restoreLostEstimates()
	portion.Usage = u
	p.visit(portion)
	return nil
}
