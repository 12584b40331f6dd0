// Package model holds a fleet of replicas to docs/promises.md. It generates a
// scenario from a seed, plays it, checks each answer against a ledger, and shrinks
// a scenario that fails. It imports nothing of the product, so that the two cannot
// share a mistake.
package model

import "time"

// A Fleet is the replicas under test, on a virtual clock.
type Fleet interface {
	// Sleep lets time pass, and then background work finish.
	Sleep(time.Duration)
	Call(replica int, call Call) Answer
	// Look reads a call's buckets as the admin API does.
	Look(replica int, call Call) Answer
	Reload(rules string)
	SetRecord(replica int, record Record)
	// Restart stops a replica as SIGTERM does, and starts another in its place.
	Restart(replica int)
	SetOutage(on bool)
	// WipeRedis loses everything but the records.
	WipeRedis()
}

// Domain is that of every rule and call.
const Domain = "d"

// A Call is a RateLimitRequest.
type Call struct {
	Descriptors []Descriptor
	Timeout     time.Duration
}

// A Descriptor gives its hits back if it is a Refund.
type Descriptor struct {
	Entries  []Entry
	Hits     int
	Refund   bool
	Override Override
}

// An Entry is a key and its value.
type Entry struct{ Key, Value string }

// An Override is a limit that a descriptor brings, unless it is zero.
type Override struct{ Amount, Seconds int }

// A Record is a consumer or a group.
type Record struct {
	IsGroup         bool
	ID, Plan, Group string
	Overrides       map[string]float64
}

// An Answer is a response, and what each limit said on the way to it.
type Answer struct {
	Err    error
	Denied bool
	Checks []Check
	// BansAlone is set if no bucket was asked, and the Checks are only of bans.
	BansAlone bool
	// Receipt is the whole form, and ShortReceipts are by meter.
	Receipt       string
	ShortReceipts map[string]string
}

// A Check is what one limit said of one descriptor.
type Check struct {
	Descriptor int
	// Limit is its name or "override", after "consumer " or "group " if it is a plan's.
	Limit             string
	Weight, Remaining float64
	Exceeded          bool
	TooHeavy, Banned  bool
	Surging           bool // its guard has tripped
	Remembered        bool // from a denial moments ago
	Fallback          bool // on_store_error answered
	At                time.Time
	Wait              time.Duration
}
