package adminapi

import (
	"time"
)

// Mask stands for a descriptor's value that was not asked for.
const Mask = "••••••"

const (
	// DefaultTailRate is how many calls a second a tail gets, unless it asks for another rate.
	DefaultTailRate = 50
	// MaxTailRate is the most that it can ask for.
	MaxTailRate = 1000
)

// TailResults are what a tail can choose by: a call's Result, or its having an unmatched descriptor.
var TailResults = []string{
	"allowed", "denied", "delayed", "flagged", "degraded", "shadow", "settled", "invalid", "error", "unmatched",
}

// A TailEvent is one line of a tail. An empty one only shows that the stream is alive.
type TailEvent struct {
	// Replica is in the first line only, and names the replica whose calls these are.
	Replica string `json:"replica,omitempty"`
	// End is in the last line only, and says why the server has ended the tail.
	End string `json:"end,omitempty"`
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
	Entries []Entry `json:"entries"`
	Rule    string  `json:"rule,omitempty"`
	Plan    string  `json:"plan,omitempty"`
	// Unmatched, if not empty, is the reason why it met no rule.
	Unmatched string   `json:"unmatched,omitempty"`
	Limits    []Charge `json:"limits,omitempty"`
	// NotAsked is set if it has limits, but a ban elsewhere in the call answered without them.
	NotAsked bool `json:"not_asked,omitempty"`
}

// An Entry is one key of a descriptor. Its Value may be a secret, and is nil unless values
// were asked for.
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
