package descriptors

import (
	"testing"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/rulediff"
)

func TestDiffKnowsWhichEditsKeepUsage(t *testing.T) {
	compile := func(nodes string) *Index {
		rules, err := config.Parse([]config.File{{Name: "f", Data: []byte("domain: d\ndescriptors: [" + nodes + "]")}}, config.RuleOptions{})
		if err != nil {
			t.Fatal(err)
		}
		return Compile(rules, Options{})
	}
	shared := func(networks, amount string) string {
		return "{key: ip, share_threshold: true, value_cidr: [" + networks + "], rate_limit: {unit: day, requests_per_unit: " + amount + "}}"
	}
	perUser := func(key, shadow string) string {
		return "{key: " + key + ", shadow_mode: " + shadow + ", rate_limit: {name: n, per: [user], unit: day, requests_per_unit: 1}},"
	}
	for _, c := range []struct {
		before, after string
		restarts      bool
	}{
		{shared("11.0.0.0/8, 10.0.0.0/8", "1"), shared("10.0.0.0/8, 11.0.0.0/8", "1"), false},
		{shared("10.0.0.0/8, 11.0.0.0/8", "1"), shared("11.0.0.1/8, 10.0.0.0/8, 11.0.0.0/8", "2"), false},
		{shared("11.0.0.0/8, 10.0.0.0/8", "1"), shared("11.0.0.0/8, 12.0.0.0/8, 10.0.0.0/8", "1"), true},
		{perUser("a", "true"), perUser("a", "false"), false},
		{perUser("a", "true") + perUser("b", "false"), perUser("a", "false") + perUser("b", "false"), true},
	} {
		restarts := false
		compile(c.after).Diff(compile(c.before), func(change rulediff.Change) { restarts = restarts || change.Restart != "" })
		if restarts != c.restarts {
			t.Errorf("from %s to %s, usage restarts: %v", c.before, c.after, restarts)
		}
	}
}
