package history

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
)

// formatVersion starts every stored value.
const formatVersion = 1

var (
	errDamaged = errors.New("is damaged")
	errVersion = errors.New("is from a later release")
)

// A sheet is one consumer's row of a table. It is stored as the version, a count of
// names, each name's kind, owner and label, and then to the end each line's slot and
// body. Numbers are varints, and a text is its length and its bytes.
type sheet struct {
	names []Name
	lines []line // by slot

	scratch Usage
	buffer  []byte
}

// A line is the usage of one day or hour. It stays encoded until it is needed.
type line struct {
	slot int // a day of the volume, or firstHourSlot plus an hour of it
	// body is allowed, denied, requests, and to the end each figure's place among
	// the names and its quantity.
	body string
}

const (
	firstHourSlot = daysPerVolume
	slots         = firstHourSlot + daysPerVolume*hoursPerDay
)

// parse makes the sheet a stored value, or empty for "".
func (s *sheet) parse(value string) error {
	s.names, s.lines = s.names[:0], s.lines[:0]
	if value == "" {
		return nil
	}
	in := reader{rest: value}
	if err := in.version(); err != nil {
		return err
	}
	for count := in.number(); count > 0 && !in.failed; count-- {
		s.names = append(s.names, Name{Kind(in.number()), in.text(), in.text()})
	}
	for in.more() {
		s.lines = append(s.lines, line{in.below(slots), in.text()})
	}
	return in.err()
}

func (s *sheet) encode() string {
	b := binary.AppendUvarint(append(s.buffer[:0], formatVersion), uint64(len(s.names)))
	for _, name := range s.names {
		b = appendText(appendText(binary.AppendUvarint(b, uint64(name.Kind)), name.Owner), name.Label)
	}
	for _, l := range s.lines {
		b = appendText(binary.AppendUvarint(b, uint64(l.slot)), l.body)
	}
	s.buffer = b
	return string(b)
}

// addLineTo adds one of the sheet's lines to a total.
func (s *sheet) addLineTo(total *Usage, l line) error {
	in := reader{rest: l.body}
	total.Allowed += int64(in.number())
	total.Denied += int64(in.number())
	total.Requests = total.Requests.Plus(in.quantity())
	for in.more() {
		if place, q := in.below(len(s.names)), in.quantity(); !in.failed {
			total.Count(s.names[place], q)
		}
	}
	return in.err()
}

// add adds usage to the line in a slot.
func (s *sheet) add(slot int, u *Usage) error {
	at, found := slices.BinarySearchFunc(s.lines, slot, func(l line, slot int) int { return l.slot - slot })
	sum := &s.scratch
	if sum.Reset(); !found {
		s.lines = slices.Insert(s.lines, at, line{slot: slot})
	} else if err := s.addLineTo(sum, s.lines[at]); err != nil {
		return err
	}
	sum.Add(u)

	b := binary.AppendUvarint(binary.AppendUvarint(s.buffer[:0], uint64(sum.Allowed)), uint64(sum.Denied))
	b = appendQuantity(b, sum.Requests)
	for _, f := range sum.Figures {
		place := slices.Index(s.names, f.Name)
		if place < 0 {
			place, s.names = len(s.names), append(s.names, f.Name)
		}
		b = appendQuantity(binary.AppendUvarint(b, uint64(place)), f.Quantity)
	}
	s.buffer, s.lines[at].body = b, string(b)
	return nil
}

// day returns the day of the volume that the line is, or is in.
func (l line) day() int {
	if l.isHour() {
		return (l.slot - firstHourSlot) / hoursPerDay
	}
	return l.slot
}

func (l line) isHour() bool { return l.slot >= firstHourSlot }

// A header describes a volume. It is stored as the version, a random number that
// makes each write's header differ, these counts, and padding.
type header struct {
	rows         int
	unregistered int // rows of ids that had no record when they first came
}

func parseHeader(value string) (header, error) {
	if value == "" {
		return header{}, nil
	}
	in := reader{rest: value}
	if err := in.version(); err != nil {
		return header{}, err
	}
	in.number()
	h := header{int(in.number()), int(in.number())}
	return h, in.err()
}

func (h header) encode() string {
	b := binary.AppendUvarint([]byte{formatVersion}, rand.Uint64())
	b = binary.AppendUvarint(binary.AppendUvarint(b, uint64(h.rows)), uint64(h.unregistered))
	// Redis packs a hash whose values are all within 64 bytes, and then searches it from
	// the start for every row, at several times the cost.
	const size = 65
	return string(append(b, make([]byte, size-len(b))...))
}
