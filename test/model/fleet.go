package model

import "time"

// A Fleet is the replicas under test, on a virtual clock. They are numbered from 0.
type Fleet interface {
	// Sleep lets time pass, and then background work finish.
	Sleep(time.Duration)
	// Call returns when the call is answered, which takes time only if it is held.
	// Several calls can be under way at once.
	Call(replica int, call Call) Answer
	// DryRun says what a call would get, as the admin API does.
	DryRun(replica int, call Call) Forecast
	// Look reads a call's buckets as the admin API does.
	Look(replica int, call Call) Answer
	// Reset forgets the usage of a call's buckets, as the admin API does.
	Reset(replica int, call Call) Answer
	// LiftBans lifts every ban that is in force, through one replica.
	LiftBans(replica int)
	// Reload gives every replica a new rule file.
	Reload(rules string)
	// SetRecord writes a consumer or a group through one replica.
	SetRecord(replica int, record Record)
	// Restart stops a replica as SIGTERM does, and starts another to replace it.
	// The calls that it holds are answered first.
	Restart(replica int)
	// SetOutage takes Redis away from every replica, or gives it back with its data.
	SetOutage(on bool)
	// WipeRedis loses everything but the records.
	WipeRedis()
	// Report has every replica write the usage that it holds, and then reads the usage report from
	// one. It is of the cycles that end on a date, or of the whole scenario if that is "".
	Report(replica int, cyclesEnding string) []Row
}

// Domain is that of every rule and call.
const Domain = "d"

// Consumers are the ids of all that calls name.
var Consumers = []string{"d", "e"}

// A Call is a RateLimitRequest.
type Call struct {
	Descriptors []Descriptor
	Timeout     time.Duration
	// If HangsUp is set, the client leaves after HangsUpAfter. At 0 that is while the call is decided.
	HangsUp      bool
	HangsUpAfter time.Duration
}

// A Descriptor is one of a call's descriptors. With no hits it is a probe, which only asks.
type Descriptor struct {
	Entries []Entry
	Hits    int
	// OmitsHits is set if it has no hits_addend of its own, and so the one hit of the call.
	OmitsHits bool
	Refund    bool // it gives its hits back
	Override  Override
}

// An Entry is a key and its value.
type Entry struct{ Key, Value string }

// An Override is a limit that a descriptor brings, unless it is zero.
type Override struct{ Amount, Seconds int }

// A Record is a consumer or a group.
type Record struct {
	IsGroup   bool
	ID        string
	Plan      string
	Group     string             // the group that a consumer is in, if any
	Overrides map[string]float64 // amounts, by the name of the plan's limit
	CycleDay  int                // the day on which its months begin, if any
}

// A Row is what a report says that a consumer used, under one plan and in one group.
type Row struct {
	Consumer, Plan, Group string
	// Figures are by their columns' names, such as allowed and units.tokens.
	Figures map[string]float64
}

// An Answer is a response, and what each limit said on the way to it.
type Answer struct {
	Err    error
	Denied bool
	// Over is whether the limits deny the call, even if shadow mode lets it pass.
	Over bool
	// RetryAfter is that header, or 0.
	RetryAfter time.Duration
	Checks     []Check
	// BansAlone is set if no bucket was asked, and the Checks are only of bans.
	BansAlone bool
	// Receipt is the whole form of the call's receipt.
	Receipt string
	// ShortReceipts are the short forms, by meter.
	ShortReceipts map[string]string
}

// A Check is what one limit said of one descriptor.
type Check struct {
	Descriptor int // its index in the call
	// Limit is its name or "override", after "consumer " or "group " if it is a plan's.
	Limit      string
	Weight     float64       // of one hit
	Remaining  float64       // the units left in its bucket
	Exceeded   bool          // the call did not fit, whether or not that denies it
	TooHeavy   bool          // the call is over its max_weight
	Zero       bool          // its amount is 0
	Growing    bool          // its bucket's weights have risen by max_growth
	Banned     bool          // its bucket is banned
	Surging    bool          // its acceleration guard has tripped
	Remembered bool          // it repeats a denial of moments ago
	Fallback   bool          // on_store_error answered
	At         time.Time     // when the store read the bucket, or the Unix epoch if none did
	Wait       time.Duration // how long it tells the caller to wait
}

// refused reports whether the limit turned the call down without regard to its usage, and so charged nothing.
func (c Check) refused() bool { return c.TooHeavy || c.Growing || c.Zero }
