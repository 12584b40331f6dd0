package test

import (
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// TollgateRulesRefused fires when this metric is 0.
func TestRulesAreCurrentUntilSomeAreRefused(t *testing.T) {
	t.Parallel()
	addr := testenv.FreeAddr(t)
	s := serve(t, "", "--xds-addr", addr, "--xds-node-id", "me")
	equal(t, "the metric before any snapshot", s.metric("tollgate_rules_current"), 1)

	// A replica that is called in this state is left to TollgateFailingCalls.
	_, _ = s.try(testenv.Call("d", "k=null"))
	s.await(1, "tollgate_calls_total", "error")

	plane := startControlPlane(t, addr, "me")
	plane.offer("bad", xdsRule(9, "UNKNOWN"))
	equal(t, "the metric when the first snapshot is refused", s.metric("tollgate_rules_current"), 0)
	plane.offer("1", xdsRule(2, "YEAR"))
	equal(t, "the metric after a good one", s.metric("tollgate_rules_current"), 1)
}
