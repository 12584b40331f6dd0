// Package sheet writes and reads CSV as spreadsheets treat it.
//
// A spreadsheet changes what it opens: it turns 007 into 7 and Mar-1 into a date, and runs
// a cell that starts with = as a formula. So a name is written with an apostrophe before it
// where it needs one to stay text, and is read back without. What Text and Quote write,
// Rows and Cell.Name return exactly.
//
// In files from elsewhere, a name that shows signs of such a change, or a number that can
// be read in two ways, is an error and is not guessed at. A change that leaves no sign,
// such as the loss of leading zeros, cannot be found.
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

// monthNames matches the months in English, in full or cut short.
const monthNames = `jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|` +
	`sep(t|tember)?|oct(ober)?|(nov|dec)(ember)?`

var (
	// notText matches what a spreadsheet might not keep as text. That is whatever starts with
	// no letter, as formulas and numbers do, a truth value, or a month and then a number.
	notText = regexp.MustCompile(`(?i)^(\PL|(true|false)\s*$|(` + monthNames + `)[-/., ]*\d)`)

	// totalLabel matches the usual labels of a row of sums.
	totalLabel = regexp.MustCompile(`(?i)^((grand |sub-?)?totals?|sum):?$`)
)

// needsApostrophe reports whether a name, written bare, would be changed by a spreadsheet,
// or else trimmed or refused when it is read back.
func needsApostrophe(name string) bool {
	return notText.MatchString(name) ||
		totalLabel.MatchString(name) ||
		trim(name) != name ||
		strings.ContainsFunc(name, unicode.IsControl)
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

// String returns the cell without the spaces around it.
func (c Cell) String() string { return trim(c.text) }

// IsTotal reports whether the cell labels a row of sums.
func (c Cell) IsTotal() bool { return totalLabel.MatchString(c.String()) }

var (
	// textFormula matches ="007", with which some programs make a spreadsheet keep text.
	textFormula = regexp.MustCompile(`^="([^"]*)"$`)

	// roundedNumber matches 1.23457E+11 and 123.0, which are what becomes of a name of
	// digits once it is taken for a number.
	roundedNumber = regexp.MustCompile(`^\d([.,]\d+)?E\+\d\d$|^\d+[.,]0$`)

	// formulaError matches #N/A, #REF! and their like, and the ### of a narrow column.
	formulaError = regexp.MustCompile(`^#(N/A|[A-Z/0]+[!?]|#+)$`)
)

// Name reads a cell that Text wrote, or that holds a name as it is. It refuses a cell that
// may not hold the name that was meant, and says how to write it.
func (c Cell) Name() (string, error) {
	text := c.String()
	if c.quoted && strings.HasPrefix(c.text, "'") {
		// This is how Text and Quote write a name with spaces around it, so they are kept.
		text = c.text
	}

	if name, marked := strings.CutPrefix(text, "'"); marked {
		// If Text would not have put it there, the apostrophe may be the name's own.
		if !needsApostrophe(name) {
			return "", fmt.Errorf("%.80q starts with an apostrophe; "+
				"double it if it is part of the name, or else remove it", text)
		}
		return name, nil
	}

	switch {
	case strings.HasPrefix(text, `="`) && textFormula.MatchString(text):
		return text[len(`="`) : len(text)-len(`"`)], nil
	case roundedNumber.MatchString(text):
		return "", fmt.Errorf("%.80q looks like a name that was turned into a number; "+
			"export the column as text, or write '%.80s", text, text)
	case strings.ContainsFunc(text, unicode.IsControl):
		return "", fmt.Errorf("%.80q has a line break or another control character; "+
			"remove it, or put an apostrophe before the name", text)
	case formulaError.MatchString(text):
		return "", errors.New(text + " is a spreadsheet's error")
	}
	return text, nil
}
