package descriptors

import "strings"

// isRegistered reports whether everything that names a line's bucket was written down by an
// operator, in a record or in the rules. A full store forgets such buckets last, so this must
// be false for any of which a caller could make more, even a caller who has a record.
func (b *Bill) isRegistered(line *Line) bool {
	if line.charge != nil {
		return false // a receipt does not say, and the store remembers
	}
	item := &b.Items[line.Item]
	if line.Holder == Nobody && line.Limit.Per == nil {
		return item.hasOnlyKnownValues(b.descriptorOf(line))
	}
	for _, key := range line.Limit.Per {
		if !item.isRegisteredBy(key) {
			return false
		}
	}
	// A group's plan applies only through its member's record.
	return line.Holder == Nobody || item.Consumer.HasRecord
}

// isRegisteredBy reports whether an entry's key is the one that names the item's consumer, and
// that consumer has a record.
func (item *Item) isRegisteredBy(key string) bool {
	return item.Consumer.HasRecord && key == item.Rule.Plan.By
}

// hasOnlyKnownValues reports whether each entry of the item's descriptor is a registered
// consumer's id, or has a rule that gives it one bucket.
func (item *Item) hasOnlyKnownValues(d *Descriptor) bool {
	if item.Rule == nil {
		return false
	}
	level := len(d.Entries) - 1
	for rule := item.Rule; rule != nil; rule = rule.parent {
		entry := d.Entries[level]
		level--
		isConsumer := item.isRegisteredBy(entry.Key) && entry.Value == item.Consumer.ID
		if !isConsumer && !rule.hasOneBucket() {
			return false
		}
	}
	return true
}

// hasOneBucket reports whether all that a rule matches at its own level is counted together.
func (r *Rule) hasOneBucket() bool {
	if r.ShareThreshold {
		return true
	}
	isPattern := r.Regex != nil || r.Networks != nil || strings.Contains(r.Value, "*")
	return r.Value != "" && !isPattern
}
