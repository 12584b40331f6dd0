package estimated

import (
	"encoding/binary"
	"encoding/json"
	"maps"
	"math"
	"time"
)

const (
	broadcastKey      = "{news}"
	maxBroadcast      = 256
	broadcastLifetime = int64(5 * time.Second / time.Microsecond)
)

// broadcasts are what peers must learn even about buckets that they are not using just
// now. Each maps a bucket's key to a time.
type broadcasts struct {
	own    bulletin
	surges map[string]int64 // everyone's
	resets map[string]int64 // peers', already acted on
}

// A bulletin is stored as JSON, with times on the board's clock.
type bulletin struct {
	Resets map[string]int64 `json:"resets"` // when
	Surges map[string]int64 `json:"surges"` // until when
}

func newBroadcasts() broadcasts {
	return broadcasts{own: bulletin{map[string]int64{}, map[string]int64{}}, surges: map[string]int64{}, resets: map[string]int64{}}
}

func keepLatest(in map[string]int64, key string, t int64) {
	if _, known := in[key]; known || len(in) < maxBroadcast {
		in[key] = max(in[key], t)
	}
}

func dropUpTo(t int64, from ...map[string]int64) {
	for _, times := range from {
		maps.DeleteFunc(times, func(_ string, at int64) bool { return at <= t })
	}
}

func (b *broadcasts) reset(key string, now int64) {
	dropUpTo(now-broadcastLifetime, b.own.Resets)
	keepLatest(b.own.Resets, key, now)
}

// note returns this replica's bulletin, or "" if it has none.
func (b *broadcasts) note(now, offset int64) string {
	dropUpTo(now-broadcastLifetime, b.own.Resets)
	dropUpTo(now, b.own.Surges, b.surges)
	if len(b.own.Resets)+len(b.own.Surges) == 0 {
		return ""
	}
	shifted := func(times map[string]int64) map[string]int64 {
		times = maps.Clone(times)
		for key := range times {
			times[key] += offset
		}
		return times
	}
	text, _ := json.Marshal(bulletin{shifted(b.own.Resets), shifted(b.own.Surges)}) // maps of numbers cannot fail
	return string(binary.LittleEndian.AppendUint64(nil, math.Float64bits(float64(now+offset+broadcastLifetime)))) + string(text)
}

func (s *Store) readBroadcasts(notes []string) {
	resets := map[string]int64{}
	for _, note := range notes {
		var b bulletin
		if len(note) < 8 || report(note).time(lapsesAt) <= s.heardAt+s.offset || json.Unmarshal([]byte(note[8:]), &b) != nil {
			continue
		}
		for key, until := range b.Surges {
			if until -= s.offset; until > s.heardAt {
				keepLatest(s.broadcasts.surges, key, until)
			}
		}
		// The bucket's own reports say the rest.
		for key, at := range b.Resets {
			if resets[key] = max(resets[key], at); at <= s.broadcasts.resets[key] {
				continue
			}
			if c, held := s.counters.find([]byte(key)); held {
				s.reportSoon(c)
			}
		}
	}
	s.broadcasts.resets = resets
}
