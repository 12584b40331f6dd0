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
	d := b.descriptorOf(&b.Lines[line])
	entries := slices.Clone(d.Entries)
	for _, key := range b.Lines[line].Limit.Per {
		if _, own := d.find(key); !own {
			value, _ := b.findInCall(key)
			entries = append(entries, Entry{Key: key, Value: value})
		}
	}
	// A call's strings may all be parts of one message, which any of them would keep in memory.
	for i, entry := range entries {
		entries[i] = Entry{
			Key:   strings.Clone(printable(entry.Key)),
			Value: strings.Clone(printable(entry.Value)),
		}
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
	rule := b.Items[item].Rule
	showsValues := rule != nil && (rule.DetailedMetric || rule.valuesInMetrics)
	if !showsValues {
		return b.RuleName(item)
	}
	return string(appendPath(nil, b.call.Descriptors[item].Entries, rule, ',', '='))
}

// appendPath appends entries as a name, with between after each but the last, and equals before
// each value. It shows what a level's rule selects instead of the call's value, unless the rules
// ask for that value. With a nil rule it shows every value.
func appendPath(name []byte, entries []Entry, rule *Rule, between, equals byte) []byte {
	var room [MaxEntries]*Rule
	levels := rule.path(room[:], len(entries))

	// A name that has all of the call's values has the sign even before an empty one.
	detailed := rule != nil && rule.DetailedMetric
	inFull := detailed && !slices.ContainsFunc(levels, func(r *Rule) bool { return r.ShareThreshold })

	for i, entry := range entries {
		if level := levels[i]; level != nil {
			// Values that share a bucket share a name, whatever the flags say.
			showsValue := !level.ShareThreshold && (level.ValueToMetric || detailed)
			if !showsValue {
				entry.Value = level.selectedFor(entry)
			}
		}
		if i > 0 {
			name = append(name, between)
		}
		name = append(name, printable(entry.Key)...)
		if entry.Value != "" || inFull {
			name = append(name, equals)
			name = append(name, printable(entry.Value)...)
		}
	}
	return name
}

// printable makes a caller's text fit to show.
func printable(text string) string {
	return usertext.Printable(usertext.Clip(text, maxLabelValue))
}
