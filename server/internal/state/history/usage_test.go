package history_test

import (
	"testing"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
)

func TestWhatRoundingTookFromEachCallIsShownInTheirSum(t *testing.T) {
	tenths := func(n uint64) history.Quantity { return history.Product(n, config.One, config.One/10) }
	for want, rest := range map[string]history.Quantity{
		"0 0 0 [u:tokens=5]":        tenths(4),
		"0 0 0 [u:tokens=5.000001]": tenths(5),
		"0 0 0 [u:tokens=5.0002]":   tenths(2000),
		"0 0 0 [u:tokens=4.999998]": tenths(16).Negated(),
		"0 0 0 [u:tokens=2.5]":      tenths(25_000_000).Negated(),
	} {
		var u history.Usage
		u.Count(history.Name{Kind: history.UnitsRest, Label: "tokens"}, rest)
		u.Count(tokens, history.Whole(5))
		equal(t, "5 with a rest of "+rest.String(), describe(u.Rounded()), want)
	}
}
