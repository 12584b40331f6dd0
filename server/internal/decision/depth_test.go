package decision

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestDeepRulesAreEnforced(t *testing.T) {
	for _, levels := range []int{300, descriptors.MaxDepth} {
		above := levels - 1
		rules := strings.Repeat("descriptors: [{key: k, ", levels) +
			"rate_limit: {unit: day, requests_per_unit: 2}" + strings.Repeat("}]", levels)
		onBothBackends(t, rules, func(r *rig) {
			r.admits(2, 3, strings.Repeat("k=1,", above)+"k=a")
			r.admits(2, 3, strings.Repeat("k=1,", above)+"k=b")
		})
	}
}

func TestTheEntriesOfAWholeCallAreBounded(t *testing.T) {
	r := inMemory(t, oneLimit("unit: day, requests_per_unit: 2"))
	deepest := strings.Repeat("k=1,", descriptors.MaxDepth-1) + "k=1"
	most := slices.Repeat([]string{deepest}, descriptors.MaxCallEntries/descriptors.MaxDepth)
	r.admits(1, 1, most...)
	_, err := r.send(r.Context(), testenv.Call("d", append(most, "k=1")...))
	r.equal("one more being refused", errors.Is(err, descriptors.ErrTooManyEntries), true)
}
