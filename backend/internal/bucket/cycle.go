package bucket

import (
	"math"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// A billing cycle is a fixed window whose first day can be changed. A window that is in use runs
// to the end that it has stored. The cycle after it may then have begun before that end, and
// must not bring a second quota for the days that the two share. So it starts with the usage
// of the window before, up to those days' part of a full bucket. However often the day changes,
// each day is then worth about a day's quota.
//
// For that a store keeps an ended cycle's State for CycleMemory. The State is that of any fixed
// window, and has expired, so earlier releases take it for a new bucket.

// CycleMemory is in microseconds. It is more than two cycles of one month can share.
const CycleMemory = int64(32 * 24 * time.Hour / time.Microsecond)

// IsCycle reports whether a shape's windows are billing cycles.
func IsCycle(s *backend.Shape) bool { return s.Calendar.CycleDay != 0 }

// MayCarryOver reports whether an expired State is that of a window whose usage a cycle may
// yet start with.
func (s *State) MayCarryOver(now int64) bool {
	ranToItsEnd := s.At == s.Expires
	return ranToItsEnd && s.Used > 0 && now < s.At+CycleMemory
}

// carriedOver returns how much of a window's usage counts in the cycle around an instant, which
// must not be before that window's end.
func carriedOver(ended *Bucket, s *backend.Shape, at int64) int64 {
	start, end := s.Calendar.Window(time.UnixMicro(at))
	shared := ended.At - start.UnixMicro()
	if shared <= 0 {
		return 0
	}
	part := float64(shared) / float64(end.UnixMicro()-start.UnixMicro())
	return min(repriced(ended.Used, ended, s), int64(math.Floor(float64(s.Capacity)*part)))
}
