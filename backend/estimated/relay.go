package estimated

import (
	"encoding/binary"
	"slices"
)

// When the board loses the report of a peer that has gone, a replica that holds
// it passes it on at the end of its own note:
//
//	own report, a step {never, version}, {length, report}..., a step {own end, own length}
//
// A reader that knows nothing of this takes the rest for steps that never come, and still
// finds in the last step when the count ends. In a plain report the last step's count is
// zero, which tells the two kinds of note apart.
const (
	relayVersion = 1
	never        = 1 << 62 // microseconds after the report
	maxRelayed   = 32      // reports in one note
	// A relayed report's length takes as much room as a step, so the note stays a whole number of them.
	lengthSize = stepSize
)

// A relay is a report found in another peer's note.
type relay struct {
	report countReport
	by     float64 // the id of the peer that passes it on
}

// joinNote returns the note for this replica's report and those that it passes on.
func joinNote(own countReport, relayed []countReport) string {
	if len(relayed) == 0 {
		return string(own)
	}
	b := appendFloat([]byte(own), never)
	b = binary.LittleEndian.AppendUint32(b, relayVersion)
	for _, r := range relayed {
		b = binary.LittleEndian.AppendUint64(b, uint64(len(r)))
		b = append(b, r...)
	}
	ownEnd := max(own.emptyAt()-own.time(reportedAt), 0)
	b = appendFloat(b, float32(ownEnd))
	b = binary.LittleEndian.AppendUint32(b, uint32(len(own)))
	return string(b)
}

// splitNote undoes joinNote. The note may be anything at all, so the caller must check that
// own is valid. The relayed reports are.
func splitNote(note string) (own countReport, relayed []countReport) {
	if !countReport(note).valid() || len(note) == firstStep {
		return countReport(note), nil
	}
	length := int64(secondHalf(note[len(note)-stepSize:]))
	if length < firstStep || length > int64(len(note)-2*stepSize) {
		return countReport(note), nil
	}
	own = countReport(note[:length])
	if secondHalf(note[length:]) != relayVersion {
		return own, nil
	}

	rest := note[length+stepSize : len(note)-stepSize]
	for len(rest) >= lengthSize && len(relayed) < maxRelayed {
		size := binary.LittleEndian.Uint64([]byte(rest[:lengthSize]))
		rest = rest[lengthSize:]
		if size > uint64(len(rest)) || !countReport(rest[:size]).valid() {
			break
		}
		relayed = append(relayed, countReport(rest[:size]))
		rest = rest[size:]
	}
	return own, relayed
}

// secondHalf reads, as an integer, what would be the count of the step that starts a text.
func secondHalf(step string) uint32 {
	return binary.LittleEndian.Uint32([]byte(step[floatSize:stepSize]))
}

// chooseRelays takes on the reports that have no note of their own, except those that a peer
// with a lower id passes on. So after a few exchanges only one replica carries each.
func (s *Store) chooseRelays(c counter, withoutNote []countReport, relays []relay) {
	var chosen []countReport
	for _, r := range withoutNote {
		if len(chosen) == maxRelayed {
			break
		}
		leftToAnother := slices.ContainsFunc(relays, func(other relay) bool {
			return other.by < float64(s.id) && r.sameReporter(other.report)
		})
		if !leftToAnother {
			chosen = append(chosen, r)
		}
	}
	if !slices.Equal(chosen, c.sharing().relayed) {
		c.sharing().relayed = chosen
		s.enqueue(c, again)
	}
}
