package model

import "fmt"

// The kinds of fault that more than one check finds.
const (
	overAdmitted      = "A: a limit admits too much"
	noReceipt         = "B: a call has no receipt"
	settlementRefused = "B: a settlement is refused"
	tooShort          = "B: a short receipt is too short"
	wronglyDenied     = "D: a limit denies a call that fits"
	wronglyBanned     = "D: a bucket is banned for nothing"
	wronglyTripped    = "D: a guard trips without a rise"
	wrongWindowEnd    = "a calendar's window ends at the wrong time"
	tooManyInFlight   = "too many calls are in flight"
)

// A Fault is an answer that breaks a promise.
type Fault struct {
	// Kind is the same for faults that are alike, so that Shrink can tell that it still has the same one.
	Kind string
	// Detail has the figures.
	Detail string

	step     int    // the index of the step that failed
	timeline string // the setup, the rules, and all that happened up to that step
}

func faultf(kind, format string, args ...any) *Fault {
	return &Fault{Kind: kind, Detail: fmt.Sprintf(format, args...)}
}

// String gives the rules and the timeline up to the fault.
func (f *Fault) String() string { return f.timeline + "\n" + f.Kind + ": " + f.Detail }
