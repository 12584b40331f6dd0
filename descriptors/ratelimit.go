package descriptors

import (
	"strings"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// This file is what exists only for envoyproxy/ratelimit's sake: its counters' keys and its statistics' names.

// mayCount reports whether hits at this cost can go in a backend.Counter.
func (ix *Index) mayCount(cost config.Amount) bool {
	return ix.options.RatelimitKeys && cost%config.One == 0
}

// appendCounterKey writes envoyproxy/ratelimit's key, up to the window's start.
func (b *Bill) appendCounterKey(item *Item, d *Descriptor) {
	start, prefix := len(b.keys), b.index.options.KeyPrefix
	key := append(append(append(b.keys, prefix...), b.domain.Name...), '_')
	var levels [MaxEntries]*Rule
	if d.Override == nil {
		item.Rule.path(levels[:len(d.Entries)])
	}
	for i, entry := range d.Entries {
		if levels[i] != nil && levels[i].ShareThreshold {
			entry.Value = levels[i].selectedFor(entry)
		}
		key = append(append(append(append(key, entry.Key...), '_'), entry.Value...), '_')
	}
	if len(key)-start > maxCounterKey {
		key = append(appendDigest(key[:start+len(prefix)], key[start:]), '_')
	}
	b.keys = key
}

// selectedFor is selected as envoyproxy/ratelimit writes it. A rule matches a
// key and value joined, so the entry's key need not be the rule's.
func (r *Rule) selectedFor(entry Entry) string {
	if entry.Key == r.Key && !strings.Contains(r.Key, "*") {
		return r.selected
	}
	joined := r.Key
	if r.Value != "" {
		joined += "_" + r.Value
	}
	if joined == entry.Key && !strings.Contains(joined, "*") {
		return ""
	}
	return strings.TrimPrefix(joined, entry.Key+"_")
}

// AppendStatName appends the name that envoyproxy/ratelimit gives a descriptor's
// statistics, with between in place of the dots that part its levels.
func (b *Bill) AppendStatName(name []byte, item int, between byte) []byte {
	name = append(append(name, b.call.Domain...), between)
	return b.appendPath(name, item, between, '_', b.call.Descriptors[item].Override != nil)
}

func fitsCounter(l *config.Limit) bool {
	return l.Algorithm == backend.FixedWindow && l.Meter == nil && l.Per == nil &&
		l.Amount%config.One == 0 && l.Capacity == backend.MaxCapacity
}
