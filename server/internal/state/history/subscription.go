package history

import (
	"encoding/binary"
	"math"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/internal/bounded"
)

// A Subscription is what a consumer was on when it made a call. It is kept with the usage, so
// that no later change to a record or to the rules moves it to another invoice.
//
// The zero value stands for one that is not known, as that of usage that an earlier
// release counted. A known one always has a cycle.
type Subscription struct {
	// Plan and Group are empty if the consumer had none.
	Plan, Group string
	Cycle       Cycle
}

// IsKnown reports whether the subscription is other than the zero value.
func (s Subscription) IsKnown() bool { return s != Subscription{} }

// A Cycle is one billing month. Unlike a pair of times, it can be compared with ==.
type Cycle struct {
	// start and end are in minutes from the Unix epoch.
	start, end int32
	// offset is by how many minutes the cycle's zone is ahead of UTC at its end.
	offset int32
}

const (
	secondsPerMinute = 60
	minutesPerDay    = 24 * 60

	// longestCycle is a month of 31 days, with room for a change of the clocks.
	longestCycle = 32 * 24 * time.Hour
)

// NewCycle returns the cycle between two midnights. The end must be in the cycle's zone.
func NewCycle(start, end time.Time) Cycle {
	_, offset := end.Zone()
	return Cycle{
		start:  int32(start.Unix() / secondsPerMinute),
		end:    int32(end.Unix() / secondsPerMinute),
		offset: int32(offset / secondsPerMinute),
	}
}

// monthAround returns the calendar month of UTC that a time is in.
func monthAround(t time.Time) Cycle {
	year, month, _ := t.UTC().Date()
	start := time.Date(year, month, 1, 0, 0, 0, 0, time.UTC)
	return NewCycle(start, start.AddDate(0, 1, 0))
}

// Start returns when the cycle starts, in UTC.
func (c Cycle) Start() time.Time { return time.Unix(int64(c.start)*secondsPerMinute, 0).UTC() }

// End returns the first instant after the cycle, in UTC.
func (c Cycle) End() time.Time { return time.Unix(int64(c.end)*secondsPerMinute, 0).UTC() }

// Overlaps reports whether another cycle has some of the same time.
func (c Cycle) Overlaps(other Cycle) bool {
	return c != other && c.start < other.end && other.start < c.end
}

// endsOn reports whether the cycle ends on a date of its own zone, given as its midnight in UTC.
func (c Cycle) endsOn(date time.Time) bool {
	localDay := (int(c.end) + int(c.offset)) / minutesPerDay
	return localDay == hourOf(date)/hoursPerDay
}

// clone returns a subscription that shares no memory with a call.
func (s Subscription) clone() Subscription {
	s.Plan = strings.Clone(s.Plan)
	s.Group = strings.Clone(s.Group)
	return s
}

// Encode returns the subscription as rows and receipts hold it, or "" if it is not known.
// The version is that of whatever holds it, and a later release may add fields at the end.
func (s Subscription) Encode() string {
	const usualSize = 64
	return string(s.Append(make([]byte, 0, usualSize)))
}

// Append appends what Encode returns.
func (s Subscription) Append(b []byte) []byte {
	if !s.IsKnown() {
		return b
	}
	b = binary.AppendUvarint(b, uint64(s.Cycle.end))
	b = binary.AppendUvarint(b, uint64(s.Cycle.end-s.Cycle.start))
	// Adding a day keeps an offset west of UTC from being negative.
	b = binary.AppendUvarint(b, uint64(s.Cycle.offset+minutesPerDay))
	b = bounded.AppendText(b, s.Plan)
	return bounded.AppendText(b, s.Group)
}

// ParseSubscription reads what Encode wrote. For any other text, it returns one that is not known.
func ParseSubscription(text string) Subscription {
	in := newValueReader(text)
	end := in.below(math.MaxInt32)
	length := in.below(int(longestCycle/time.Minute) + 1)
	offset := in.below(2*minutesPerDay) - minutesPerDay
	plan := in.Text()
	group := in.Text()
	isValidGroup := group == "" || IsValidID(group)
	if !in.OK() || length == 0 || !isValidGroup {
		return Subscription{}
	}
	cycle := Cycle{start: int32(end - length), end: int32(end), offset: int32(offset)}
	return Subscription{Plan: plan, Group: group, Cycle: cycle}
}
