//go:build !race

// The race detector makes pools drop things, which would count as allocations.

package metering

import (
	"testing"

	"github.com/tollgate-rls/tollgate/backend/policy"
)

func TestObservingAllocatesNothing(t *testing.T) {
	r := newRig(t)
	r.put(policy.Consumer, "alice", policy.Record{Plan: "plain"})
	for _, descriptor := range []string{"app=alice", "app=denied x7", "private=bob", "ip=1"} {
		d := r.call(descriptor)
		if allocations := testing.AllocsPerRun(100, func() { r.Observers[0].Observe(d) }); allocations > 0 {
			t.Errorf("%s takes %v allocations", descriptor, allocations)
		}
	}
}
