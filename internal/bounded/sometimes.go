package bounded

import (
	"sync/atomic"
	"time"
)

// Sometimes lets something happen at most once in an interval, such as a line in the log
// that callers could otherwise bring about with every call. Its zero value is due at once.
// It takes no lock, and of those who ask together only one is told yes.
type Sometimes struct {
	quietUntil atomic.Int64 // Unix nanoseconds
}

// IsDue reports whether it may happen now. If so, it is not due again for the interval.
func (s *Sometimes) IsDue(now time.Time, interval time.Duration) bool {
	quietUntil := s.quietUntil.Load()
	if now.UnixNano() < quietUntil {
		return false
	}
	return s.quietUntil.CompareAndSwap(quietUntil, now.Add(interval).UnixNano())
}
