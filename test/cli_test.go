package test

import (
	"strings"
	"testing"
)

func TestCommands(t *testing.T) {
	t.Parallel()
	s := serve(t, example("envoy", "rules.yaml"))
	bad := rulesFile(t, "descriptors:\n- {key: k, Value: v}\n- {key: j, rate_limit: {unit: minutes, requests_per_unit: 1}}")
	export := "call --grpc-addr " + s.grpc + " maps developer=a\\,b,api=export,bucket_type=exports_per_day"
	for _, c := range []struct {
		args   string
		status int
		want   []string
	}{
		{"version", 0, []string{"tollgate "}},
		{"check examples/envoy/rules.yaml", 0, []string{"maps: 4 limits", "OK: 1 domain"}},
		{"check " + bad, 1, []string{bad + `:3:12: unknown key "Value"`, bad + `:4:31: unknown unit "minutes"`}},
		{"serve --rules " + bad, 1, []string{bad + ":3:12:"}},
		{"serve", 1, []string{"--rules is required"}},
		{"serve --rules examples/envoy/rules.yaml --grpc-addr " + s.grpc, 1, []string{"address already in use"}},
		{"serve --headers ietf,retryafter", 1, []string{`did you mean "retry-after"?`}},
		{"explain --rules examples/envoy/token-budget/rules.yaml --hits 2 --internals llm user=a max_tokens=125", 0, []string{
			"budget: 1000 tokens per hour", "125 (matches max_tokens=*, from int(entries.max_tokens))",
			"250 of 1000 tokens (2 hits x cost 1 x weight 125)", "250000000000000 of 1000000000000000 internal tokens", "{llm|user=a}tb:3600:tokens",
			"no rule matches max_tokens=125",
		}},
		{"explain --rules examples/envoy/rules.yaml map a=b", 0, []string{`the rules have no domain "map"; they have maps`}},
		{"explain --rules examples/envoy/rules.yaml maps developer", 1, []string{`"developer" is not key=value`}},
		{export, 0, []string{"OK, 5 left of 10 per day"}},
		{export + " --hits 2", 2, []string{"OVER_LIMIT", "header retry-after"}},
		{export + " --refund --json", 0, []string{"limitRemaining"}},
		{export + " --hits 2", 0, []string{"0 left"}},
	} {
		status, output := run(t, strings.Fields(c.args)...)
		equal(t, "the status of "+c.args, status, c.status)
		contains(t, output, c.want...)
	}
}
