package descriptors

import (
	"strings"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// This file is what exists only for envoyproxy/ratelimit's sake: its counters' keys, its statistics'
// names and its shadow_mode.

// shadowsAsRatelimit reports whether shadow_mode does no more to a limit than it does in
// envoyproxy/ratelimit, where such a limit never denies and is otherwise like any other. That
// service has neither plans nor per.
func (ix *Index) shadowsAsRatelimit(limit *config.Limit, holder Holder) bool {
	return ix.options.RatelimitSyntax && holder == Nobody && limit.Per == nil
}

// mayCount reports whether hits at this cost can go in a backend.Counter, which holds whole numbers.
func (ix *Index) mayCount(cost config.Amount) bool {
	return ix.options.RatelimitKeys && cost%config.One == 0
}

// fitsCounter reports whether a limit needs no more than a backend.Counter and its key can hold.
func fitsCounter(l *config.Limit) bool {
	return l.Algorithm == backend.FixedWindow && l.Meter == nil && l.Per == nil &&
		l.Amount%config.One == 0 && l.Capacity == backend.MaxCapacity
}

// appendCounterKey writes envoyproxy/ratelimit's key, up to the window's start. Nothing in it is
// escaped, since the two services must come to the same bytes to share a Redis.
func (b *Bill) appendCounterKey(item *Item, d *Descriptor, asWritten bool) {
	start := len(b.keys)
	prefix := b.index.options.KeyPrefix
	key := b.keys
	key = append(key, prefix...)
	key = append(key, b.domain.Name...)
	key = append(key, '_')

	// An override is counted by the call's own values, even where its rule shares a threshold.
	rule := item.Rule
	if d.Override != nil {
		rule = nil
	}
	var room [MaxEntries]*Rule
	levels := rule.path(room[:], len(d.Entries))
	for i, entry := range d.Entries {
		if level := levels[i]; level != nil && level.ShareThreshold {
			entry.Value = level.selectedFor(entry)
			if level.Networks != nil && entry.Value == level.selected {
				entry.Value = level.textInKey(asWritten)
			}
		}
		key = appendJoined(key, entry, ratelimitJoiner)
		key = append(key, '_')
	}

	if len(key)-start > maxCounterKey {
		// The prefix stays readable, so that the key is still among this service's.
		key = appendDigest(key[:start+len(prefix)], key[start:])
		key = append(key, '_')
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
	// The rule a=b also meets any entry with the key a_b, and then selects no value.
	if joined == entry.Key && !strings.Contains(joined, "*") {
		return ""
	}
	return strings.TrimPrefix(joined, entry.Key+"_")
}

// AppendStatName appends the name that envoyproxy/ratelimit gives a descriptor's
// statistics, with between instead of the dots that part its levels.
func (b *Bill) AppendStatName(name []byte, item int, between byte) []byte {
	d := &b.call.Descriptors[item]
	rule := b.Items[item].Rule
	if d.Override != nil {
		// An override is named by the call's own values.
		rule = nil
	}
	name = append(name, b.call.Domain...)
	name = append(name, between)
	return appendPath(name, d.Entries, rule, between, ratelimitJoiner)
}
