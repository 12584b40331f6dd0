package estimated

import (
	"encoding/json"
	"maps"
	"time"
)

const (
	// broadcastKey is the one key on the board that every exchange reads.
	broadcastKey = "{news}"
	// maxBroadcast bounds the buckets in each map that keepLatest adds to. Past it, a reset
	// reaches a peer only with the bucket's own report, and a surge does not.
	maxBroadcast      = 256
	broadcastLifetime = int64(5 * time.Second / time.Microsecond)
)

// broadcasts are what peers must learn even about buckets that they are not using just
// now. Each maps a bucket's key to a time.
type broadcasts struct {
	own    broadcast        // what this replica has to tell, on its own clock
	surges map[string]int64 // everyone's, on this replica's clock
	resets map[string]int64 // those already acted on, on the board's clock
}

// A broadcast is what one replica tells all others. Its note is the time at which it lapses,
// and then this as JSON, with times on the board's clock.
type broadcast struct {
	Resets map[string]int64 `json:"resets"` // when
	Surges map[string]int64 `json:"surges"` // until when
}

func newBroadcasts() broadcasts {
	return broadcasts{
		own:    broadcast{Resets: map[string]int64{}, Surges: map[string]int64{}},
		surges: map[string]int64{},
		resets: map[string]int64{},
	}
}

// keepLatest raises a key's time, unless the key is new and the map is full.
func keepLatest(in map[string]int64, key string, t int64) {
	_, known := in[key]
	if known || len(in) < maxBroadcast {
		in[key] = max(in[key], t)
	}
}

func dropUpTo(t int64, from ...map[string]int64) {
	for _, times := range from {
		maps.DeleteFunc(times, func(_ string, at int64) bool { return at <= t })
	}
}

// shifted returns a copy with its times on another clock.
func shifted(times map[string]int64, offset int64) map[string]int64 {
	times = maps.Clone(times)
	for key := range times {
		times[key] += offset
	}
	return times
}

// reset notes that this replica has reset a bucket.
func (b *broadcasts) reset(key string, now int64) {
	dropUpTo(now-broadcastLifetime, b.own.Resets)
	keepLatest(b.own.Resets, key, now)
}

// note drops what is over, and returns this replica's note, or "" if it has nothing to tell.
func (b *broadcasts) note(now, offset int64) string {
	dropUpTo(now-broadcastLifetime, b.own.Resets)
	dropUpTo(now, b.own.Surges, b.surges)
	if len(b.own.Resets)+len(b.own.Surges) == 0 {
		return ""
	}
	// Marshalling maps of numbers cannot fail.
	text, _ := json.Marshal(broadcast{
		Resets: shifted(b.own.Resets, offset),
		Surges: shifted(b.own.Surges, offset),
	})
	lapses := appendDouble(nil, float64(now+offset+broadcastLifetime))
	return string(lapses) + string(text)
}

// parseBroadcast reports false for a note that has lapsed or cannot be read.
func parseBroadcast(note string, boardNow int64) (broadcast, bool) {
	// Every kind of note starts with the time at which it lapses, as a report does.
	if len(note) < doubleSize || countReport(note).time(lapsesAt) <= boardNow {
		return broadcast{}, false
	}
	var b broadcast
	err := json.Unmarshal([]byte(note[doubleSize:]), &b)
	return b, err == nil
}

// readBroadcasts acts on the notes under broadcastKey, just after they have come.
func (s *Store) readBroadcasts(notes []string) {
	now := s.heardAt
	// The map is made anew each time, so that it forgets resets that are no longer broadcast.
	resets := map[string]int64{}
	for _, note := range notes {
		b, ok := parseBroadcast(note, now+s.offset)
		if !ok {
			continue
		}
		for key, boardUntil := range b.Surges {
			until := boardUntil - s.offset
			if until > now {
				keepLatest(s.broadcasts.surges, key, until)
			}
		}
		for key, at := range b.Resets {
			resets[key] = max(resets[key], at)
			if at <= s.broadcasts.resets[key] {
				continue
			}
			// It is enough to have an exchange, since the bucket's own reports carry the reset.
			if c, held := s.counters.find([]byte(key)); held {
				s.reportSoon(c)
			}
		}
	}
	s.broadcasts.resets = resets
}
