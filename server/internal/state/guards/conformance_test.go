package guards_test

import (
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/server/internal/state/guards"
	"github.com/tollgate-rls/tollgate/test/storetest"
)

// routed is the store as a server uses it, with Fresh requests going to the exact store. It
// sends its counts before each of those, so the suite need not wait for Run.
type routed struct {
	*guards.Store
	exact backend.Store
}

func (s routed) Take(deadline time.Time, requests []backend.Request, results []backend.Result) error {
	if !requests[0].Fresh {
		return s.Store.Take(deadline, requests, results)
	}
	s.Send()
	return s.exact.Take(deadline, requests, results)
}

func TestConformance(t *testing.T) {
	storetest.Run(t, storetest.Subject{
		Algorithms:  []backend.Algorithm{backend.Acceleration},
		AnswersLate: true,
		Open: func(t testing.TB, now func() time.Time) backend.Store {
			exact := memory.New(1000, now)
			store := guards.New(guards.Options{
				Exact:      exact,
				Now:        now,
				Most:       1000,
				Overflowed: func() { t.Errorf("the store overflowed") },
				Tripped:    func() {},
			})
			return routed{Store: store, exact: exact}
		},
	})
}
