// Package sheet writes and reads CSV as spreadsheets treat it.
package sheet

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"
)

// Quote returns a cell as a line holds it. It also quotes spaces and the separators
// of other locales, which encoding/csv does not.
func Quote(text string) string {
	if strings.ContainsAny(text, `,;|"`) || strings.ContainsFunc(text, isBlank) {
		return `"` + strings.ReplaceAll(text, `"`, `""`) + `"`
	}
	return text
}

// notText is what a spreadsheet would take for a formula, a number, a date or a truth value.
var notText = regexp.MustCompile(`(?i)^(\PL|(true|false)\s*$|(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?|(nov|dec)(ember)?)[-/., ]*\d)`)

var totalLabel = regexp.MustCompile(`(?i)^((grand |sub-?)?totals?|sum):?$`)

func needsApostrophe(name string) bool {
	return notText.MatchString(name) || totalLabel.MatchString(name) || trim(name) != name || strings.ContainsFunc(name, unicode.IsControl)
}

// Text puts an apostrophe before a name that would not stay text, or that Name would not
// read back. One that starts with an apostrophe gets another, so a program can always
// remove the first.
func Text(name string) string {
	if needsApostrophe(name) {
		return "'" + name
	}
	return name
}

// isBlank includes the invisible characters that come with text copied from a page.
func isBlank(r rune) bool { return unicode.IsSpace(r) || r == '\u200B' || r == '\uFEFF' }

func trim(text string) string { return strings.TrimFunc(text, isBlank) }

// A Cell is one field of a row, without its quotes.
type Cell struct {
	text   string
	quoted bool
}

var textFormula = regexp.MustCompile(`^="([^"]*)"$`)

// String returns the cell without the spaces around it.
func (c Cell) String() string { return trim(c.text) }

// IsTotal reports whether the cell labels a row of sums.
func (c Cell) IsTotal() bool { return totalLabel.MatchString(c.String()) }

var (
	roundedNumber = regexp.MustCompile(`^\d([.,]\d+)?E\+\d\d$|^\d+[.,]0$`)
	formulaError  = regexp.MustCompile(`^#(N/A|[A-Z/0]+[!?]|#+)$`)
)

// Name reads a cell that Text wrote, or that holds a name as it is.
func (c Cell) Name() (string, error) {
	text := c.String()
	if c.quoted && strings.HasPrefix(c.text, "'") {
		text = c.text
	}
	switch name, marked := strings.CutPrefix(text, "'"); {
	case marked && needsApostrophe(name):
		return name, nil
	case marked:
		return "", fmt.Errorf("%.80q starts with an apostrophe; double it if it is part of the name, or else remove it", text)
	case strings.HasPrefix(text, `="`) && textFormula.MatchString(text):
		return text[2 : len(text)-1], nil
	case roundedNumber.MatchString(text):
		return "", fmt.Errorf("%.80q looks like a name that was turned into a number; export the column as text, or write '%.80s", text, text)
	case strings.ContainsFunc(text, unicode.IsControl):
		return "", fmt.Errorf("%.80q has a line break or another control character; remove it, or put an apostrophe before the name", text)
	case formulaError.MatchString(text):
		return "", errors.New(text + " is a spreadsheet's error")
	}
	return text, nil
}
