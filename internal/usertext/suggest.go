package usertext

import (
	"fmt"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

// Closest returns the option most like word, or "" if none is close.
func Closest(word string, options []string) string {
	word = fold(word[:min(len(word), 64)])
	best, bestScore := "", 0.0
	for _, option := range options {
		folded := fold(option)
		longer := max(len(word), len(folded), 1)
		score := 1 - float64(levenshtein.ComputeDistance(word, folded))/float64(longer)
		if min(len(word), len(folded)) >= 3 && (strings.HasPrefix(word, folded) || strings.HasPrefix(folded, word)) {
			score = max(score, 0.6+score/10)
		}
		if score >= 0.5 && score > bestScore {
			best, bestScore = option, score
		}
	}
	return best
}

// Hint words the end of a message about an unknown word: a guess if there is
// one, or else the options.
func Hint(word string, options []string) string {
	if closest := Closest(word, options); closest != "" {
		return fmt.Sprintf("did you mean %q?", closest)
	}
	const most = 24
	switch {
	case len(options) == 0:
		return "none is defined"
	case len(options) > most:
		return "expected one of " + strings.Join(options[:most], ", ") + ", ..."
	}
	return "expected one of " + strings.Join(options, ", ")
}

// Listed words the names that a message offers, in order and once each.
func Listed(names []string) string {
	if len(names) == 0 {
		return "none"
	}
	return strings.Join(slices.Compact(slices.Sorted(slices.Values(names))), ", ")
}

var separators = strings.NewReplacer("_", "", "-", "", " ", "")

func fold(word string) string { return separators.Replace(strings.ToLower(word)) }
