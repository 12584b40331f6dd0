package usertext

import (
	"fmt"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

// Closest returns the option most like word, or "" if none is close. It ignores case and
// separators. Of options that are equally close, it returns the first.
func Closest(word string, options []string) string {
	const (
		// The work grows with the length of the word, which a user chooses.
		mostBytes  = 64
		leastScore = 0.5
	)
	word = fold(Clip(word, mostBytes))
	best := ""
	bestScore := 0.0
	for _, option := range options {
		score := similarity(word, fold(option))
		if score >= leastScore && score > bestScore {
			best = option
			bestScore = score
		}
	}
	return best
}

// similarity scores two words from 0, for nothing in common, to 1 for the same word.
func similarity(a, b string) float64 {
	const (
		shortestPrefix = 3
		prefixScore    = 0.6
	)
	longer := max(len(a), len(b), 1)
	score := 1 - float64(levenshtein.ComputeDistance(a, b))/float64(longer)

	// An abbreviation is many edits away from its word, and is still a good guess. A
	// tenth of the score is kept, so that the nearest of several such words wins.
	isPrefix := strings.HasPrefix(a, b) || strings.HasPrefix(b, a)
	if isPrefix && min(len(a), len(b)) >= shortestPrefix {
		return max(score, prefixScore+score/10)
	}
	return score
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

// Listed joins names for a message, sorted and once each. It returns "none" for no names.
func Listed(names []string) string {
	if len(names) == 0 {
		return "none"
	}
	return strings.Join(slices.Compact(slices.Sorted(slices.Values(names))), ", ")
}

var separators = strings.NewReplacer("_", "", "-", "", " ", "")

// fold makes rateLimit, rate-limit and RATE_LIMIT the same word.
func fold(word string) string { return separators.Replace(strings.ToLower(word)) }
