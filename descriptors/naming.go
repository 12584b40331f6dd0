package descriptors

import (
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// maxLabelValue bounds a descriptor's value wherever it is shown.
const maxLabelValue = 256

// Subject returns whom a line limits: its descriptor's entries, and any others
// that it counts per. They are shortened copies, safe to keep.
func (b *Bill) Subject(line int) []Entry {
	d := &b.call.Descriptors[b.Lines[line].Item]
	entries := slices.Clone(d.Entries)
	for _, key := range b.Lines[line].Limit.Per {
		if _, own := d.find(key); !own {
			value, _ := b.findInCall(key)
			entries = append(entries, Entry{key, value})
		}
	}
	for i, entry := range entries {
		entries[i] = Entry{strings.Clone(printable(entry.Key)), strings.Clone(printable(entry.Value))}
	}
	return entries
}

// RuleName returns the name of a descriptor's rule. It holds none of the call's text.
func (b *Bill) RuleName(item int) string {
	if rule := b.Items[item].Rule; rule != nil {
		return rule.Name
	}
	return ""
}

// MetricName is RuleName with the values that the rule's metric flags ask for.
func (b *Bill) MetricName(item int) string {
	if rule := b.Items[item].Rule; rule == nil || !rule.DetailedMetric && !rule.valuesInMetrics {
		return b.RuleName(item)
	}
	return string(b.appendPath(nil, item, ',', '=', false))
}

func (b *Bill) appendPath(name []byte, item int, between, equals byte, ignoreRule bool) []byte {
	entries, rule := b.call.Descriptors[item].Entries, b.Items[item].Rule
	var levels [MaxEntries]*Rule
	if !ignoreRule {
		rule.path(levels[:len(entries)])
	}
	// In full, a name has the sign even before an empty value.
	inFull := !ignoreRule && rule.DetailedMetric && !slices.ContainsFunc(levels[:len(entries)], func(r *Rule) bool { return r.ShareThreshold })
	for i, entry := range entries {
		if level := levels[i]; level != nil && (level.ShareThreshold || !level.ValueToMetric && !rule.DetailedMetric) {
			entry.Value = level.selectedFor(entry)
		}
		if i > 0 {
			name = append(name, between)
		}
		name = append(name, printable(entry.Key)...)
		if entry.Value != "" || inFull {
			name = append(append(name, equals), printable(entry.Value)...)
		}
	}
	return name
}

func printable(text string) string {
	return usertext.Printable(usertext.Clip(text, maxLabelValue))
}
