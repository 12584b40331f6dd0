package envoycheck

import (
	"cmp"
	"regexp"
	"slices"

	"github.com/tollgate-rls/tollgate/config"
)

// readKeys are the entry keys that a domain's rules look for anywhere in a call. A descriptor that
// brings one is of use, although it matches no rule.
type readKeys struct {
	keys map[string]bool
	// all is set if a formula chooses its keys as it runs.
	all bool
}

func keysReadBy(d *domain) *readKeys {
	read := &readKeys{keys: map[string]bool{}}
	for limit := range d.Limits() {
		read.add(limit.Per...)
	}
	d.root.walk(func(r *rule) {
		if r.Plan != nil {
			read.add(r.Plan.By, r.Plan.From)
		}
	})
	for _, meter := range d.Meters {
		read.add(meter.LearnBy...)
		for _, weight := range meter.Weights {
			read.addConditions(weight.Match)
			if weight.Formula != nil {
				read.addFormula(weight.Formula.Source)
			}
		}
		for _, price := range meter.Prices {
			read.addConditions(price.Match)
		}
	}
	return read
}

func (r *readKeys) add(keys ...string) {
	for _, key := range keys {
		r.keys[key] = true
	}
}

func (r *readKeys) addConditions(conditions []config.Condition) {
	for _, condition := range conditions {
		r.add(condition.Key)
	}
}

// entriesUse finds each use of entries in a formula, with the key if it is written there.
var entriesUse = regexp.MustCompile(
	`(?:["']([^"'\\]*)["']\s+in\s+)?\bentries\b(?:\s*\.\??\s*(\w+)(\s*\()?|\s*\[\??\s*["']([^"'\\]*)["']\s*\])?`)

func (r *readKeys) addFormula(source string) {
	for _, use := range entriesUse.FindAllStringSubmatch(source, -1) {
		key := cmp.Or(use[1], use[2], use[4])
		isMethod := use[3] != ""
		if key == "" || isMethod {
			r.all = true
		}
		r.add(key)
	}
}

func (r *readKeys) areFedBy(d *descriptor) bool {
	return r.all || slices.ContainsFunc(d.entries, func(e entry) bool { return r.keys[e.key] })
}
