package history

import (
	"encoding/binary"
	"maps"
	"slices"

	"github.com/tollgate-rls/tollgate/internal/bounded"
)

// A sheet is one consumer's usage in one volume, by slot and then by encoded subscription.
// Unlike in a row, a day's slot has the whole day, so days and hours can be worked on apart.
type sheet map[int]map[string]*Usage

func (s sheet) add(slot int, subscription string, u *Usage) {
	if s[slot] == nil {
		s[slot] = map[string]*Usage{}
	}
	sumFor(s[slot], subscription).Add(u)
}

func (s sheet) subtract(slot int, subscription string, u *Usage) {
	negated := Usage{Allowed: -u.Allowed, Denied: -u.Denied, Requests: u.Requests.Negated()}
	for _, f := range u.Figures {
		negated.Count(f.Name, f.Negated())
	}
	s.add(slot, subscription, &negated)
}

// calls returns how many a slot counts. Of all its figures, only this one never falls.
func (s sheet) calls(slot int) (calls int64) {
	for _, u := range s[slot] {
		calls += u.Allowed + u.Denied
	}
	return calls
}

// prune drops what subtraction has left of nothing, or of less.
func (s sheet) prune() {
	for slot, parts := range s {
		maps.DeleteFunc(parts, func(_ string, u *Usage) bool { return isZero(u) })
		if len(parts) == 0 || s.calls(slot) < 0 {
			delete(s, slot)
		}
	}
}

func isZero(u *Usage) bool {
	hasFigure := slices.ContainsFunc(u.Figures, func(f Figure) bool { return f.Quantity != Quantity{} })
	return u.Allowed == 0 && u.Denied == 0 && u.Requests == Quantity{} && !hasFigure
}

// addRow parses a stored value into r, and adds its cells. main is the consumer's row of the Main table.
func (s sheet) addRow(r, main *row, value string) error {
	if err := r.parse(value); err != nil {
		return err
	}
	for _, c := range r.cells {
		var whole Usage
		if err := r.addCellTo(&whole, c); err != nil {
			return err
		}
		for subscription, u := range divide(&whole, main.mainSubscriptionOf(c.day())) {
			s.add(c.slot, subscription, u)
			// The hours of the Main table have yet to be summed into their day.
			if c.isHour() && r == main {
				s.add(c.day(), subscription, u)
			}
		}
	}
	return nil
}

// A contribution is what one origin counted of a consumer's usage, as of a backup.
type contribution struct {
	origin uint64
	asOf   int64 // in Unix microseconds
	sheet  sheet
}

// appendContributions writes each one's origin, time and count of subscriptions, and then each
// subscription with a row of its usage.
func appendContributions(b []byte, contributions []contribution) []byte {
	for _, c := range contributions {
		rows := map[string]*row{}
		for _, slot := range slices.Sorted(maps.Keys(c.sheet)) {
			for subscription, u := range c.sheet[slot] {
				if rows[subscription] == nil {
					rows[subscription] = new(row)
				}
				r := rows[subscription]
				r.cells = append(r.cells, cell{slot: slot, body: r.encodeBody(u)})
			}
		}
		b = binary.AppendUvarint(b, c.origin)
		b = binary.AppendUvarint(b, uint64(c.asOf))
		b = binary.AppendUvarint(b, uint64(len(rows)))
		for subscription, r := range rows {
			b = bounded.AppendText(b, subscription)
			b = bounded.AppendText(b, r.encode())
		}
	}
	return b
}

// readContributions reads to the end of a value.
func readContributions(in *valueReader) (contributions []contribution) {
	for in.More() {
		c := contribution{sheet: sheet{}}
		c.origin = in.Uvarint()
		c.asOf = int64(in.Uvarint())
		for range in.Uvarint() {
			subscription := in.Text()
			if c.sheet.addEncoded(subscription, in.Text()) != nil || !in.OK() {
				in.Fail()
				break
			}
		}
		contributions = append(contributions, c)
	}
	return contributions
}

func (s sheet) addEncoded(subscription, value string) error {
	var r row
	if err := r.parse(value); err != nil {
		return err
	}
	for _, c := range r.cells {
		var u Usage
		if err := r.addCellTo(&u, c); err != nil {
			return err
		}
		s.add(c.slot, subscription, &u)
	}
	return nil
}
