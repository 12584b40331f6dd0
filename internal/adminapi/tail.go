package adminapi

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// Mask stands for a descriptor's value that was not asked for.
const Mask = "••••••"

// The calls a second that a tail gets unless it says, and at most.
const (
	DefaultTailRate = 50
	MaxTailRate     = 1000
)

// TailResults are what a tail can choose by: a call's Result, or its having an unmatched descriptor.
var TailResults = []string{"allowed", "denied", "delayed", "flagged", "degraded", "shadow", "settled", "invalid", "error", "unmatched"}

// A TailEvent is one line of a tail. An empty one only shows that the stream is alive.
type TailEvent struct {
	// Replica is in the first line, and End, which says why, in the last.
	Replica string `json:"replica,omitempty"`
	End     string `json:"end,omitempty"`
	// Skipped counts the chosen calls that were left out since the line before.
	Skipped int64 `json:"skipped,omitempty"`
	Call    *Call `json:"call,omitempty"`
}

// A Call is a decided call, for people to read.
type Call struct {
	Time        time.Time    `json:"time"`
	Domain      string       `json:"domain"`
	Result      string       `json:"result"`
	Error       string       `json:"error,omitempty"`
	TookSeconds float64      `json:"took_seconds"`
	HeldSeconds float64      `json:"held_seconds,omitempty"`
	Descriptors []Descriptor `json:"descriptors"`
	// Shortened is set if descriptors, entries or limits were left out.
	Shortened bool `json:"shortened,omitempty"`
}

// A Descriptor is what became of one descriptor of a Call.
type Descriptor struct {
	Entries   []Entry  `json:"entries"`
	Rule      string   `json:"rule,omitempty"`
	Plan      string   `json:"plan,omitempty"`
	Unmatched string   `json:"unmatched,omitempty"` // the reason
	Limits    []Charge `json:"limits,omitempty"`
	// NotAsked is set if it has limits, but a ban elsewhere in the call answered without them.
	NotAsked bool `json:"not_asked,omitempty"`
}

// An Entry has no Value unless values were asked for.
type Entry struct {
	Key   string  `json:"key"`
	Value *string `json:"value,omitempty"`
}

// A Charge is what a call asked of one limit, and the limit's answer.
type Charge struct {
	Name  string  `json:"name"`
	Burst float64 `json:"burst"` // what a full bucket holds
	Meter string  `json:"meter,omitempty"`
	// Price is hits x cost x weight, and negative for a refund.
	Price       float64 `json:"price"`
	Remaining   float64 `json:"remaining"`
	Result      string  `json:"result"`
	Reason      string  `json:"reason,omitempty"` // the rule key that decided, if the bucket did not
	WaitSeconds int64   `json:"wait_seconds,omitempty"`
}

// String is one line that is safe for a terminal or a log.
func (d Descriptor) String() string {
	entries := make([]string, len(d.Entries))
	for i, entry := range d.Entries {
		value := Mask
		if entry.Value != nil {
			value = Word(*entry.Value)
		}
		entries[i] = Word(entry.Key) + "=" + value
	}
	var facts []string
	switch {
	case d.Unmatched != "":
		facts = append(facts, "no rule ("+Word(d.Unmatched)+")")
	case d.Rule != "":
		facts = append(facts, "rule "+Printable(d.Rule))
	}
	if d.Plan != "" {
		facts = append(facts, "plan "+Word(d.Plan))
	}
	for _, charge := range d.Limits {
		facts = append(facts, charge.String())
	}
	if d.NotAsked {
		facts = append(facts, "limits not asked during a ban")
	} else if d.Unmatched == "" && len(d.Limits) == 0 {
		facts = append(facts, "no limit")
	}
	return "[" + strings.Join(entries, ",") + "] " + strings.Join(facts, "; ")
}

func (c Charge) String() string {
	decimal := func(n float64) string { return strconv.FormatFloat(n, 'f', -1, 64) }
	text := fmt.Sprintf("%s: %s", c.Name, c.Result)
	if c.Reason != "" {
		text += " by " + c.Reason
	}
	text += fmt.Sprintf(", price %s, %s of %s left", strings.TrimSpace(decimal(c.Price)+" "+c.Meter), decimal(c.Remaining), decimal(c.Burst))
	if c.WaitSeconds > 0 {
		text += ", room in " + usertext.Roughly(c.WaitSeconds)
	}
	return Printable(text)
}

// Printable quotes text that would otherwise act on a terminal.
func Printable(text string) string {
	if strings.ContainsFunc(text, func(r rune) bool { return !strconv.IsPrint(r) }) {
		return strconv.Quote(text)
	}
	return text
}

// Word also quotes a caller's text that could pass for the words around it.
func Word(text string) string {
	if text == "" || strings.ContainsAny(text, ` ,;="[]|`) {
		return strconv.Quote(text)
	}
	return Printable(text)
}
