package envoygen

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/tollgate-rls/tollgate/config"
)

// checkCall reports the rules that a config could not enforce as they are meant.
func (b *builder) checkCall(c *call) {
	b.checkSources(c)
	b.checkRepeatedCharges(c)
	b.checkReplacing(c)
	b.checkReports(c)
	for _, r := range c.unreachable {
		if r.Reports == nil {
			b.warnf("domain %q: no request meets the rule %s, since the entry %q never has that value", c.domain.Name, r, r.Key)
		}
	}
	for _, key := range c.planKeys {
		if entry := c.domain.Entries[key]; entry != nil && slices.Contains([]string{"header", "query", "body"}, entry.Origin.Kind) {
			b.warnf("domain %q: the entry %q names the plan, so a client can choose its own unless something before Envoy's limits sets that %s",
				c.domain.Name, key, entry.Origin.Kind)
		}
	}
	for _, meter := range c.meters {
		if meter.LearnBy != nil && meter.Settle == nil {
			b.warnf("domain %q: the meter %q has no settle, so it learns nothing", c.domain.Name, meter.Name)
		}
	}
}

func (b *builder) checkSources(c *call) {
	var lacking, lines []string
	for _, key := range c.keys() {
		if c.domain.Entries[key] == nil {
			lacking = append(lacking, strconv.Quote(key))
			lines = append(lines, "  "+suggestEntry(key))
		}
	}
	if lacking == nil {
		return
	}
	b.faultf("domain %q: nothing says where Envoy finds %s. Add this beside its descriptors, with the right sources:\n\nentries:\n%s\n\n"+
		"A source is one of header, jwt_claim, query, metadata, address, paths, value, expr and body.",
		c.domain.Name, strings.Join(lacking, ", "), strings.Join(lines, "\n"))
}

// suggestEntry guesses a key's line in entries from its name.
func suggestEntry(key string) string {
	isWordBreak := func(r rune) bool { return (r < 'a' || r > 'z') && (r < '0' || r > '9') }
	name := strings.Join(strings.FieldsFunc(strings.ToLower(key), isWordBreak), "-")
	source := "header: x-" + name
	switch name {
	case "ip", "address", "client-ip", "remote-address", "masked-remote-address":
		source = "address: {v6_prefix: 64}"
	case "path", "route", "operation":
		source = "expr: request.url_path"
	case "method":
		source = "expr: request.method"
	case "model", "max-tokens":
		source = "body: " + strings.ReplaceAll(name, "-", "_")
	}
	if !isPlain(key) {
		key = strconv.Quote(key)
	}
	return fmt.Sprintf("%s: {%s}", key, source)
}

// checkRepeatedCharges refuses two descriptors that can bring one request to one bucket. A config
// that is written by hand sends one or the other, by route, and the rules do not say which.
func (b *builder) checkRepeatedCharges(c *call) {
	earlier := map[bucket][]*rule{}
	for _, d := range c.descriptors {
		charging := map[bucket][]*rule{}
		for _, r := range d.rules {
			for _, shared := range r.sharedBuckets(c.domain) {
				i := slices.IndexFunc(earlier[shared], func(other *rule) bool { return !r.excludes(other) })
				if i >= 0 {
					b.faultf("domain %q: a request can match both %s and %s, and would be charged twice to the limit %q. "+
						"Put the two under the same keys, so that only one matches: a key with no value takes all other requests.",
						c.domain.Name, earlier[shared][i], r, shared.name)
					return
				}
				charging[shared] = append(charging[shared], r)
			}
		}
		for shared, rules := range charging {
			earlier[shared] = append(earlier[shared], rules...)
		}
	}
}

// checkReplacing refuses rules under which leaving out an entry would lift a limit. The value that
// stands in for it matches a bare key, so everyone would get that rule's limit in place of their own.
func (b *builder) checkReplacing(c *call) {
	if !slices.ContainsFunc(c.limits, func(l *config.Limit) bool { return l.Replaces != nil }) {
		return
	}
	keysOf := map[string][]string{}
	c.eachLimit(func(d *descriptor, _ *rule, limit *config.Limit) {
		for _, key := range d.keys {
			keysOf[limit.Name] = appendNew(keysOf[limit.Name], key)
		}
	})
	c.eachLimit(func(_ *descriptor, r *rule, limit *config.Limit) {
		for _, name := range limit.Replaces {
			for _, node := range r.path() {
				isFurtherKey := keysOf[name] != nil && !slices.Contains(keysOf[name], node.Key)
				if isFurtherKey && matchesAnything(node) && leavesLackOpen(c.domain.Entries[node.Key]) {
					b.faultf("domain %q: a request that lacks the entry %q would match %s too, which lifts the limit %q. "+
						"Give the entry optional: true, or a value for missing if that is meant.", c.domain.Name, node.Key, r, name)
				}
			}
		}
	})
}

func (c *call) eachLimit(visit func(*descriptor, *rule, *config.Limit)) {
	for _, d := range c.descriptors {
		for _, r := range d.rules {
			for _, limit := range r.limitsWithPlans(c.domain) {
				visit(d, r, limit)
			}
		}
	}
}

// leavesLackOpen reports whether a request can lack an entry, and the rules do not say what then.
func leavesLackOpen(entry *config.Entry) bool {
	return entry != nil && !entry.Optional && entry.Missing == "" && !isAlwaysThere(entry)
}

// checkReports refuses a descriptor whose hits would be requests for one rule, and amounts for another.
func (b *builder) checkReports(c *call) {
	for _, d := range c.descriptors {
		first := d.rules[0]
		for _, r := range slices.Concat(d.rules, c.leftOut) {
			if r.keyList == first.keyList && r.Reports != first.Reports {
				b.faultf("domain %q: the rules %s and %s have the same keys, and differ in reports. Give the one that reports a key of its own.",
					c.domain.Name, first, r)
				return
			}
		}
	}
}
