package descriptors

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/config"
)

// A branch is a set of sibling rules. Finding one takes time that does not grow
// with their number, except among the regular expressions of one key.
type branch struct {
	exact map[string]*Rule // by key, or by key, joiner and value

	patterns      map[string][]patternRule // by the text before the first *
	prefixLengths []int

	regexes  map[string][]*Rule
	networks map[network]*Rule
	maskBits map[string][]int // by key; negated, so that the longest come first
}

type patternRule struct {
	pattern
	rule  *Rule
	order int
}

type network struct {
	key    string
	prefix netip.Prefix
}

func (b *branch) add(rule *Rule, joiner byte) {
	switch {
	case rule.Regex != nil:
		put(&b.regexes, rule.Key, append(b.regexes[rule.Key], rule))
	case rule.Networks != nil:
		for _, prefix := range rule.Networks {
			put(&b.networks, network{rule.Key, prefix}, rule)
			put(&b.maskBits, rule.Key, insertSorted(b.maskBits[rule.Key], -prefix.Bits()))
		}
	default:
		text := rule.Key
		if rule.Value != "" {
			text += string([]byte{joiner}) + rule.Value
		}
		b.exact[text] = rule
		if p := compilePattern(text); len(p) > 1 {
			put(&b.patterns, p[0], append(b.patterns[p[0]], patternRule{p, rule, len(b.exact)}))
			b.prefixLengths = insertSorted(b.prefixLengths, len(p[0]))
		}
	}
}

func put[K comparable, V any](m *map[K]V, key K, value V) {
	if *m == nil {
		*m = map[K]V{}
	}
	(*m)[key] = value
}

func insertSorted(set []int, n int) []int {
	if at, found := slices.BinarySearch(set, n); !found {
		return slices.Insert(set, at, n)
	}
	return set
}

// find returns the rule for an entry, or nil. joined is its key, joiner and value.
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

func (b *branch) findPattern(joined []byte) *Rule {
	var first *patternRule
	for _, length := range b.prefixLengths {
		if length > len(joined) {
			break
		}
		candidates := b.patterns[string(joined[:length])]
		for i := range candidates {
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
		if prefix, err := value.Addr().Prefix(min(-negated, value.Bits())); err == nil {
			if rule := b.networks[network{entry.Key, prefix}]; rule != nil {
				return rule
			}
		}
	}
	return nil
}

// A pattern is the literal parts around each *.
type pattern []string

func compilePattern(text string) pattern { return strings.Split(text, "*") }

func matches[Text string | []byte](p pattern, text Text) bool {
	first, last := p[0], p[len(p)-1]
	if len(p) == 1 {
		return string(text) == first
	}
	end := len(text) - len(last)
	if end < len(first) || string(text[:len(first)]) != first || string(text[end:]) != last {
		return false
	}
	at := len(first)
	for _, part := range p[1 : len(p)-1] {
		for at+len(part) <= end && string(text[at:at+len(part)]) != part {
			at++
		}
		if at += len(part); at > end {
			return false
		}
	}
	return true
}
