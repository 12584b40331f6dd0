package backend_test

import (
	"testing"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestAShareIsNotChargedForWhatItDeniesInACallThatPasses(t *testing.T) {
	for name, letPass := range map[string]func(denied, other *backend.Request){
		"a limit that only flags": func(denied, _ *backend.Request) { denied.Advisory = true },
		"a spent alternative": func(denied, other *backend.Request) {
			denied.Quota = 1
			other.Quota = 2
		},
	} {
		t.Run(name, func(t *testing.T) {
			down := false
			store := outage(testenv.NewClock(), &down)
			_, _, err := decide(store, daily("a", 60))
			testenv.Must(t, err)
			down = true

			// Each of three replicas has 10 of the 30 that are left.
			tooMuch := daily("a", 20)
			other := daily("b", 1)
			letPass(&tooMuch, &other)
			admitted, results, err := decide(store, tooMuch, other)
			testenv.Must(t, err)
			if !admitted || !results[0].Denied {
				t.Fatalf("the call should pass with its first limit exceeded, and got %+v", results)
			}
			if results[0].Used != 60 || !results[0].OnlyShare {
				t.Errorf("the whole limit should still have 60 used, and room for the call: %+v", results[0])
			}
			if results[1].Used == 0 {
				t.Error("the limit that had room was not charged")
			}
			admitted, _, err = decide(store, daily("a", 10))
			testenv.Must(t, err)
			if !admitted {
				t.Error("the share was spent by a call that it denied")
			}
		})
	}
}
