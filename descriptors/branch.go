package descriptors

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/config"
)

// A branch is a set of sibling rules, arranged so that an entry finds its rule without trying
// them all. Only the regular expressions of one key, and the patterns that begin with the same
// text, are tried in turn.
type branch struct {
	// exact holds a rule without a value by its key, and any other by key, joiner and value.
	// Patterns are here too, under their own text.
	exact map[string]*Rule

	patterns      map[string][]patternRule // by the text before the first *, in file order
	prefixLengths []int                    // of those texts, shortest first

	regexes  map[string][]*Rule // by key, in file order
	networks map[network]*Rule
	maskBits map[string][]int // by key; negated, so that the longest come first
}

type patternRule struct {
	pattern
	rule  *Rule
	order int // lower for a rule that is earlier in the file
}

type network struct {
	key    string
	prefix netip.Prefix
}

// add must be given the rules in file order.
func (b *branch) add(rule *Rule, joiner byte) {
	switch {
	case rule.Regex != nil:
		put(&b.regexes, rule.Key, append(b.regexes[rule.Key], rule))
	case rule.Networks != nil:
		for _, prefix := range rule.Networks {
			put(&b.networks, network{key: rule.Key, prefix: prefix}, rule)
			put(&b.maskBits, rule.Key, insertSorted(b.maskBits[rule.Key], -prefix.Bits()))
		}
	default:
		b.addByText(rule, joiner)
	}
}

// addByText adds a rule for a key alone, a value or a pattern.
func (b *branch) addByText(rule *Rule, joiner byte) {
	text := rule.Key
	if rule.Value != "" {
		text += string([]byte{joiner}) + rule.Value
	}
	b.exact[text] = rule

	parts := compilePattern(text)
	if len(parts) == 1 {
		return // it has no *
	}
	prefix := parts[0]
	added := patternRule{pattern: parts, rule: rule, order: len(b.exact)}
	put(&b.patterns, prefix, append(b.patterns[prefix], added))
	b.prefixLengths = insertSorted(b.prefixLengths, len(prefix))
}

// put sets a key of a map that is made only when it is first needed.
func put[K comparable, V any](m *map[K]V, key K, value V) {
	if *m == nil {
		*m = map[K]V{}
	}
	(*m)[key] = value
}

func insertSorted(set []int, n int) []int {
	at, found := slices.BinarySearch(set, n)
	if found {
		return set
	}
	return slices.Insert(set, at, n)
}

// appendJoined appends an entry as the one text by which a branch looks it up.
func appendJoined(text []byte, entry Entry, joiner byte) []byte {
	text = append(text, entry.Key...)
	text = append(text, joiner)
	return append(text, entry.Value...)
}

// find returns the rule for an entry, or nil. joined is its key, joiner and value.
//
// The order of these attempts is the order of precedence. turnOf restates it for Diff.
func (b *branch) find(entry Entry, joined []byte) *Rule {
	if rule := b.exact[string(joined)]; rule != nil {
		return rule
	}
	if rule := b.findPattern(joined); rule != nil {
		return rule
	}
	for _, rule := range b.regexes[entry.Key] {
		if rule.Regex.MatchString(entry.Value) {
			return rule
		}
	}
	if rule := b.findNetwork(entry); rule != nil {
		return rule
	}
	return b.exact[entry.Key]
}

// findPattern returns the first pattern in the file that matches, or nil.
func (b *branch) findPattern(joined []byte) *Rule {
	// The winner may have a prefix of any length, so a match does not end the search.
	var first *patternRule
	for _, length := range b.prefixLengths {
		if length > len(joined) {
			break
		}
		candidates := b.patterns[string(joined[:length])]
		for i := range candidates {
			// They are in file order, so none after this one could win either.
			if first != nil && first.order < candidates[i].order {
				break
			}
			if matches(candidates[i].pattern, joined) {
				first = &candidates[i]
			}
		}
	}
	if first == nil {
		return nil
	}
	return first.rule
}

// findNetwork returns the rule of the smallest network that holds the entry's value, or nil.
func (b *branch) findNetwork(entry Entry) *Rule {
	masks := b.maskBits[entry.Key]
	if masks == nil {
		return nil
	}
	value, ok := config.ParseNetwork(entry.Value)
	if !ok {
		return nil
	}
	for _, negated := range masks {
		// The value may itself be a network, which no smaller one holds.
		bits := min(-negated, value.Bits())
		prefix, err := value.Addr().Prefix(bits)
		if err != nil {
			continue
		}
		if rule := b.networks[network{key: entry.Key, prefix: prefix}]; rule != nil {
			return rule
		}
	}
	return nil
}

// A pattern is the literal parts around each *. It has one part if there is no *.
type pattern []string

func compilePattern(text string) pattern { return strings.Split(text, "*") }

// matches reports whether a pattern matches the whole of a text.
func matches[Text string | []byte](p pattern, text Text) bool {
	first := p[0]
	if len(p) == 1 {
		return string(text) == first
	}

	// The first and last parts are fixed to the text's ends, and must not overlap.
	last := p[len(p)-1]
	end := len(text) - len(last)
	if end < len(first) || string(text[:len(first)]) != first || string(text[end:]) != last {
		return false
	}

	// Taking each part between them as early as it occurs leaves the most room for the rest,
	// so there is no need to go back.
	at := len(first)
	for _, part := range p[1 : len(p)-1] {
		for at+len(part) <= end && string(text[at:at+len(part)]) != part {
			at++
		}
		at += len(part)
		if at > end {
			return false
		}
	}
	return true
}
