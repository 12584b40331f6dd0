package manifests

import (
	"encoding/json"
	"strings"
	"testing"
)

// queryOf returns the first query of one of the dashboard's panels.
func queryOf(t *testing.T, title string) string {
	var dashboard struct {
		Panels []struct {
			Title   string
			Targets []struct{ Expr string }
		}
	}
	must(t, json.Unmarshal([]byte(readFile(t, "../../examples/monitoring/dashboard.json")), &dashboard))
	for _, panel := range dashboard.Panels {
		if panel.Title == title {
			return strings.ReplaceAll(panel.Targets[0].Expr, "$__rate_interval", "2m")
		}
	}
	t.Fatalf("the dashboard has no panel %q", title)
	return ""
}

func TestTheDashboardAddsUpReplicasCallsButNotTheirLimits(t *testing.T) {
	t.Parallel()
	promtoolTest(t, exampleAlerts(t), `
tests:
  - interval: 1m
    input_series:
      - {series: 'tollgate_decisions_total{pod="a",domain="d",rule="k",limit="minute",result="allowed"}', values: 0+30x5}
      - {series: 'tollgate_decisions_total{pod="b",domain="d",rule="k",limit="minute",result="allowed"}', values: 0+30x5}
      - {series: 'tollgate_limit_amount{pod="a",domain="d",rule="k",limit="minute"}', values: 120x5}
      - {series: 'tollgate_limit_amount{pod="b",domain="d",rule="k",limit="minute"}', values: 120x5}
      - {series: 'tollgate_limit_period_seconds{pod="a",domain="d",rule="k",limit="minute"}', values: 60x5}
      - {series: 'tollgate_limit_period_seconds{pod="b",domain="d",rule="k",limit="minute"}', values: 60x5}
    promql_expr_test:
      - expr: `+flow(t, queryOf(t, "Allowed calls, as a share of the limit"))+`
        eval_time: 5m
        exp_samples: [{labels: '{domain="d",rule="k",limit="minute"}', value: 0.5}]
`)
}
