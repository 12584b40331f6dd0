package backend_test

import (
	"testing"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestSplitTakesBackWhatASpentGroupWasCharged(t *testing.T) {
	store := byKey(memory.New(100, testenv.NewClock().Now))
	pool := perSecond(backend.TokenBucket, "a", 1)
	tenant := perSecond(backend.TokenBucket, "b", 12)
	other := perSecond(backend.TokenBucket, "c", 1)
	pool.Quota, tenant.Quota, other.Quota = 1, 1, 2
	for range 3 {
		if admitted, _, _ := decide(store, pool, tenant, other); !admitted {
			t.Error("a call with an alternative is denied")
		}
	}
	if got := used(store, pool); got != 1 {
		t.Errorf("the pool served one call and was charged for %d", got)
	}
}
