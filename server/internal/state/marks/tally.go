package marks

import (
	"crypto/sha256"
	"fmt"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// A Tally names the counts that the replicas of a scope keep of one meter's receipts.
type Tally struct{ Scope, Domain, Meter string }

// AddToTally adds to one of those counts, and returns what all replicas have added within a span.
// It reports false if the store fails.
func (m Marks) AddToTally(t Tally, count string, n int64, span time.Duration) (total int64, ok bool) {
	name := fmt.Appendf(nil, "%q", []string{t.Scope, t.Domain, t.Meter})
	request := backend.Request{
		Key:     fmt.Appendf(nil, "{receipts:%x}%s", sha256.Sum256(name), count),
		Shape:   eventLog(backend.MaxCapacity, span),
		Cost:    n,
		Fresh:   true,
		OnError: backend.FailError,
	}
	if n == 0 {
		request.Op = backend.Peek
	}
	results, err := m.take(time.Time{}, request)
	return results[0].Used, err == nil
}
