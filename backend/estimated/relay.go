package estimated

import (
	"encoding/binary"
	"math"
	"slices"
)

// When the board loses the report of a peer that has gone, a replica that holds
// it passes it on at the end of its own note:
//
//	own report, a step {never, version}, {length, report}..., a step {own end, own length}
//
// A reader that knows nothing of this takes the rest for steps that never come.
// In a plain report the last step's count is zero.
const (
	relayVersion = 1
	never        = 1 << 62
	maxRelayed   = 32
)

// A relay is a report found in another peer's note.
type relay struct {
	report
	by float64
}

func joinNote(own report, relayed []report) string {
	if len(relayed) == 0 {
		return string(own)
	}
	b := binary.LittleEndian.AppendUint32([]byte(own), math.Float32bits(never))
	b = binary.LittleEndian.AppendUint32(b, relayVersion)
	for _, r := range relayed {
		b = append(binary.LittleEndian.AppendUint64(b, uint64(len(r))), r...)
	}
	b = binary.LittleEndian.AppendUint32(b, math.Float32bits(float32(max(own.emptyAt()-own.time(reportedAt), 0))))
	return string(binary.LittleEndian.AppendUint32(b, uint32(len(own))))
}

func splitNote(note string) (own report, relayed []report) {
	if !report(note).valid() || len(note) == firstStep {
		return report(note), nil
	}
	length := int64(binary.LittleEndian.Uint32([]byte(note[len(note)-4:])))
	if length < firstStep || length > int64(len(note)-2*stepSize) {
		return report(note), nil
	}
	own, rest := report(note[:length]), note[length+stepSize:len(note)-stepSize]
	if binary.LittleEndian.Uint32([]byte(note[length+4:length+stepSize])) != relayVersion {
		return own, nil
	}
	for len(rest) >= 8 && len(relayed) < maxRelayed {
		size := binary.LittleEndian.Uint64([]byte(rest[:8]))
		if rest = rest[8:]; size > uint64(len(rest)) || !report(rest[:size]).valid() {
			break
		}
		relayed, rest = append(relayed, report(rest[:size])), rest[size:]
	}
	return own, relayed
}

// chooseRelays takes on the reports that have no note of their own, except those
// that a peer with a lower id passes on.
func (s *Store) chooseRelays(c counter, orphans []report, relays []relay) {
	var chosen []report
	for _, r := range orphans {
		if len(chosen) < maxRelayed && !slices.ContainsFunc(relays, func(other relay) bool { return other.by < float64(s.id) && r.sameReporter(other.report) }) {
			chosen = append(chosen, r)
		}
	}
	if !slices.Equal(chosen, c.sharing().relayed) {
		c.sharing().relayed = chosen
		s.enqueue(c, again)
	}
}
