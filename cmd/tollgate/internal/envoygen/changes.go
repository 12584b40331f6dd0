package envoygen

import (
	"fmt"
	"reflect"
	"slices"

	"github.com/tollgate-rls/tollgate/config"
)

// Changes says why a config that was made for some rules does not enforce some others. It is
// empty if the old config will do, even if that now sends more than is needed, or waits longer.
//
// It passes over a domain that has no entries, since its config is written by hand.
func Changes(before, after *config.Rules) (changes []string) {
	for _, domain := range after.Domains {
		if len(domain.Entries) == 0 {
			continue
		}
		old := &config.Domain{Name: domain.Name}
		if i := slices.IndexFunc(before.Domains, func(d *config.Domain) bool { return d.Name == domain.Name }); i >= 0 {
			old = before.Domains[i]
		}
		for _, change := range planCall(domain).changesSince(planCall(old)) {
			changes = append(changes, domain.Name+": "+change)
		}
	}
	return changes
}

func (c *call) changesSince(old *call) []string {
	switch {
	case len(c.descriptors) == 0:
		return nil
	case len(old.descriptors) == 0:
		return []string{"Envoy must ask about this domain"}
	}
	changes := slices.Concat(c.descriptorChanges(old), c.entryChanges(old), c.amountChanges(old))
	if c.returnsReceipt() && !old.returnsReceipt() {
		changes = append(changes, "the receipt must come back")
	}
	if wait := c.longestWait(); wait > old.longestWait() {
		changes = append(changes, fmt.Sprintf("the timeout must allow for a wait of %s", wait))
	}
	return changes
}

func (c *call) descriptorChanges(old *call) (changes []string) {
	for _, d := range c.descriptors {
		was := old.descriptorFor(d.rules[0])
		switch {
		case was == nil && !old.sendsAlone(d):
			changes = append(changes, fmt.Sprintf("the descriptor %s must be sent", d))
		case was != nil && meterName(was.reports()) != meterName(d.reports()):
			changes = append(changes, fmt.Sprintf("the hits of the descriptor %s change their meaning", d))
		case was != nil && d.reports() != nil && unstatedAmount(was.reports()) != unstatedAmount(d.reports()):
			changes = append(changes, fmt.Sprintf("the descriptor %s must report another amount for a response that states none", d))
		}
	}
	for _, r := range c.leftOut {
		if was := old.descriptorFor(r); was != nil {
			changes = appendNew(changes, fmt.Sprintf("the descriptor %s must no longer be sent", was))
		}
	}
	return changes
}

// descriptorFor returns the descriptor that has a rule's keys, or nil.
func (c *call) descriptorFor(r *rule) *descriptor {
	for _, d := range c.descriptors {
		if d.rules[0].keyList == r.keyList {
			return d
		}
	}
	return nil
}

// sendsAlone reports whether the call has the same as d already, to bring its one key to a meter or the like.
func (c *call) sendsAlone(d *descriptor) bool {
	return len(d.keys) == 1 && d.reports() == nil && slices.Contains(c.looseKeys(), d.keys[0])
}

func meterName(meter *config.Meter) string {
	if meter == nil {
		return ""
	}
	return meter.Name
}

func (c *call) entryChanges(old *call) (changes []string) {
	for _, key := range c.keys() {
		switch {
		case c.sought[key] && !old.alwaysSends(key):
			changes = append(changes, fmt.Sprintf("the entry %s must be sent", key))
		case old.uses[key] != 0 && !reflect.DeepEqual(c.reading(key), old.reading(key)):
			changes = append(changes, fmt.Sprintf("the entry %s is read in another way", key))
		}
	}
	return changes
}

func (c *call) alwaysSends(key string) bool {
	return c.sought[key] || slices.ContainsFunc(c.descriptors, func(d *descriptor) bool { return c.alwaysBrings(d, key) })
}

// reading returns a key's entry in a form that is equal for entries that send the same values.
func (c *call) reading(key string) config.Entry {
	entry := c.domain.Entries[key]
	if entry == nil {
		return config.Entry{}
	}
	reading := config.Entry{Origin: entry.Origin, V6Prefix: entry.V6Prefix, Paths: entry.Paths}
	if entry.Origin.Kind == "header" {
		reading.Origin.Text = headerOf(entry)
	}
	if !isAlwaysThere(entry) {
		reading.Missing = fallbackOf(entry, c.uses[key])
	}
	return reading
}

func (c *call) amountChanges(old *call) (changes []string) {
	for _, meter := range c.meters {
		var was []config.Origin
		if i := slices.IndexFunc(old.meters, func(m *config.Meter) bool { return m.Name == meter.Name }); i >= 0 {
			was = amountOrigins(old.meters[i])
		}
		if !slices.Equal(was, amountOrigins(meter)) {
			changes = append(changes, fmt.Sprintf("the meter %s is settled in another way", meter.Name))
		}
	}
	return changes
}

func amountOrigins(meter *config.Meter) []config.Origin {
	if meter.Settle == nil {
		return nil
	}
	return meter.Settle.Origins
}
