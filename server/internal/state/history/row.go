package history

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/tollgate-rls/tollgate/internal/bounded"
)

// A row is one consumer's usage in one table, with a cell for each day or hour that has any.
//
// It is stored as the version, a count of names, each name's kind, owner and label, and
// then to the end each cell's slot and body. Numbers are varints, and a text is its length
// and its bytes.
type row struct {
	// names are those of the cells' figures, so that each is stored only once. Some say
	// what subscription the usage was under, as shares.go explains.
	names []Name
	// cells are in the order of their slots, so days come before hours.
	cells []cell

	// These are kept from one use to the next, to spare allocations.
	scratch Usage
	buffer  []byte
}

// A cell is the usage of one day or hour. It stays encoded until it is needed, since a
// write usually changes one cell of many.
type cell struct {
	// slot is a day of the volume, or firstHourSlot plus an hour of it.
	slot int
	// body is allowed, denied, requests, and to the end each figure's index among the
	// row's names and its quantity.
	body string
}

const (
	firstHourSlot = daysPerVolume
	slots         = firstHourSlot + hoursPerVolume
)

func (c cell) isHour() bool { return c.slot >= firstHourSlot }

// hour returns the hour of the volume at which the cell starts.
func (c cell) hour() int {
	if c.isHour() {
		return c.slot - firstHourSlot
	}
	return c.slot * hoursPerDay
}

// day returns the day of the volume that the cell is, or is in.
func (c cell) day() int { return c.hour() / hoursPerDay }

func (c cell) length() Step {
	if c.isHour() {
		return Hour
	}
	return Day
}

// parse replaces the row with a stored value, or empties it for "".
func (r *row) parse(value string) error {
	r.names = r.names[:0]
	r.cells = r.cells[:0]
	if value == "" {
		return nil
	}
	in := newValueReader(value)
	if err := in.checkVersion(); err != nil {
		return err
	}
	for range in.Uvarint() {
		var name Name
		name.Kind = Kind(in.Uvarint())
		name.Owner = in.Text()
		name.Label = in.Text()
		if !in.OK() {
			break
		}
		r.names = append(r.names, name)
	}
	for in.More() {
		slot := in.below(slots)
		// Adding to a row and closing its hours both rely on the order of its cells.
		if len(r.cells) > 0 && slot <= r.cells[len(r.cells)-1].slot {
			in.Fail()
		}
		r.cells = append(r.cells, cell{slot: slot, body: in.Text()})
	}
	return in.err()
}

func (r *row) encode() string {
	b := r.buffer[:0]
	b = append(b, formatVersion)
	b = binary.AppendUvarint(b, uint64(len(r.names)))
	for _, name := range r.names {
		b = binary.AppendUvarint(b, uint64(name.Kind))
		b = bounded.AppendText(b, name.Owner)
		b = bounded.AppendText(b, name.Label)
	}
	for _, c := range r.cells {
		b = binary.AppendUvarint(b, uint64(c.slot))
		b = bounded.AppendText(b, c.body)
	}
	r.buffer = b
	return string(b)
}

// addCellTo adds one of the row's cells to a total. After an error the total means nothing.
func (r *row) addCellTo(total *Usage, c cell) error {
	in := newValueReader(c.body)
	total.Allowed += int64(in.Uvarint())
	total.Denied += int64(in.Uvarint())
	total.Requests = total.Requests.Plus(in.quantity())
	for in.More() {
		index := in.below(len(r.names))
		quantity := in.quantity()
		if in.OK() {
			total.Count(r.names[index], quantity)
		}
	}
	return in.err()
}

// add adds usage to the cell in a slot, and makes that cell if need be.
func (r *row) add(slot int, u *Usage) error {
	sum := &r.scratch
	sum.Reset()
	at, found := slices.BinarySearchFunc(r.cells, slot, func(c cell, slot int) int { return c.slot - slot })
	if found {
		if err := r.addCellTo(sum, r.cells[at]); err != nil {
			return err
		}
	} else {
		r.cells = slices.Insert(r.cells, at, cell{slot: slot})
	}
	sum.Add(u)
	r.cells[at].body = r.encodeBody(sum)
	return nil
}

// encodeBody also adds to the row the names that it lacks.
func (r *row) encodeBody(u *Usage) string {
	b := r.buffer[:0]
	b = binary.AppendUvarint(b, uint64(u.Allowed))
	b = binary.AppendUvarint(b, uint64(u.Denied))
	b = appendQuantity(b, u.Requests)
	for _, figure := range u.Figures {
		// Once an hour's calls are all settled, saying so would only take room.
		isTransient := figure.Kind == Unsettled || figure.Kind == UnsettledUnits
		if isTransient && figure.Quantity == (Quantity{}) {
			continue
		}
		index := slices.Index(r.names, figure.Name)
		if index < 0 {
			index = len(r.names)
			r.names = append(r.names, figure.Name)
		}
		b = binary.AppendUvarint(b, uint64(index))
		b = appendQuantity(b, figure.Quantity)
	}
	r.buffer = b
	return string(b)
}

// A header describes a volume. It is stored as the version, a random number, these
// fields, and padding. The random number makes each write's header differ, so a writer
// that finds the header unchanged knows that the whole volume is.
type header struct {
	rows         int // of consumers, the pooled row included
	unregistered int // rows of ids that had no record when they first came
	// origin is random, and names the volume for backups. An earlier release writes 0 here.
	origin uint64
}

// headerSize is what a header is padded to. Redis packs a hash whose values are all within
// 64 bytes, and then searches it from the start for every row, at several times the cost.
const headerSize = 65

// parseHeader returns an empty header for "", which is that of a volume never written.
func parseHeader(v Volume, value string) (header, error) {
	var h header
	if value == "" {
		return h, nil
	}
	in := newValueReader(value)
	err := in.checkVersion()
	if err == nil {
		in.Uvarint() // the random number
		h.rows = int(in.Uvarint())
		h.unregistered = int(in.Uvarint())
		if in.More() {
			h.origin = in.Uvarint()
		}
		err = in.err()
	}
	if err != nil {
		return header{}, fmt.Errorf("the stored history of shard %d %w", v.Shard, err)
	}
	return h, nil
}

func (h header) encode() string {
	b := []byte{formatVersion}
	b = binary.AppendUvarint(b, rand.Uint64())
	b = binary.AppendUvarint(b, uint64(h.rows))
	b = binary.AppendUvarint(b, uint64(h.unregistered))
	b = binary.AppendUvarint(b, h.origin)
	padding := make([]byte, headerSize-len(b))
	return string(append(b, padding...))
}
