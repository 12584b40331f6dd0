package adminapi

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// String is one line that is safe for a terminal or a log: the entries in brackets, and then
// what became of them.
func (d Descriptor) String() string {
	entries := make([]string, len(d.Entries))
	for i, entry := range d.Entries {
		value := Mask
		if entry.Value != nil {
			value = Word(*entry.Value)
		}
		entries[i] = Word(entry.Key) + "=" + value
	}
	return "[" + strings.Join(entries, ",") + "] " + strings.Join(d.facts(), "; ")
}

// facts names the descriptor's rule and plan, and the answer of each limit.
func (d Descriptor) facts() []string {
	var facts []string
	if d.Unmatched != "" {
		facts = append(facts, "no rule ("+Word(d.Unmatched)+")")
	} else if d.Rule != "" {
		facts = append(facts, "rule "+ForTerminal(d.Rule))
	}
	if d.Plan != "" {
		facts = append(facts, "plan "+Word(d.Plan))
	}
	for _, charge := range d.Limits {
		facts = append(facts, charge.String())
	}

	// An empty list of limits needs its reason, unless "no rule" has given it.
	if d.NotAsked {
		facts = append(facts, "limits not asked during a ban")
	} else if d.Unmatched == "" && len(d.Limits) == 0 {
		facts = append(facts, "no limit")
	}
	return facts
}

// String is safe for a terminal or a log: "daily: denied, price 1, 0 of 100 left, room in 14 minutes".
func (c Charge) String() string {
	text := c.Name + ": " + c.Result
	if c.Reason != "" {
		text += " by " + c.Reason
	}
	price := strings.TrimSpace(decimal(c.Price) + " " + c.Meter)
	text += fmt.Sprintf(", price %s, %s of %s left", price, decimal(c.Remaining), decimal(c.Burst))
	if c.WaitSeconds > 0 {
		text += ", room in " + usertext.Roughly(c.WaitSeconds)
	}
	return ForTerminal(text)
}

// decimal writes a number with no exponent, and with no more digits than it needs.
func decimal(n float64) string { return strconv.FormatFloat(n, 'f', -1, 64) }

// ForTerminal quotes text that would otherwise act on a terminal, or forge a line in a log.
// Any other text is returned as it is.
func ForTerminal(text string) string {
	if strings.ContainsFunc(text, func(r rune) bool { return !strconv.IsPrint(r) }) {
		return strconv.Quote(text)
	}
	return text
}

// Word is like ForTerminal, but also quotes a caller's text that is empty, or that has
// punctuation with which it could pass for the words around it.
func Word(text string) string {
	if text == "" || strings.ContainsAny(text, ` ,;="[]|`) {
		return strconv.Quote(text)
	}
	return ForTerminal(text)
}
