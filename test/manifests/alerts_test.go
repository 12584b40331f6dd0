package manifests

import (
	"path/filepath"
	"strings"
	"testing"

	monitoringv1 "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	"sigs.k8s.io/yaml"
)

func exampleAlerts(t *testing.T) *monitoringv1.PrometheusRule {
	return find[monitoringv1.PrometheusRule](t, decode(t, readFile(t, "../../examples/monitoring/alerts.yaml")), "tollgate")
}

// promtoolTest runs a file of promtool's tests, which knows the rules as alerts.yaml.
func promtoolTest(t *testing.T, alerts *monitoringv1.PrometheusRule, tests string) {
	t.Helper()
	dir := t.TempDir()
	rules, err := yaml.Marshal(alerts.Spec)
	must(t, err)
	writeFile(t, filepath.Join(dir, "alerts.yaml"), string(rules))
	_, err = run(tool(t, "promtool"), "test", "rules", writeFile(t, filepath.Join(dir, "tests.yaml"), tests))
	must(t, err)
}

func TestEveryAlertFiresAndClears(t *testing.T) {
	t.Parallel()
	alerts, tests := exampleAlerts(t), readFile(t, "testdata/alerts_test.yaml")
	promtoolTest(t, alerts, tests)
	for _, group := range alerts.Spec.Groups {
		for _, rule := range group.Rules {
			if !strings.Contains(tests, "- alertname: "+rule.Alert+"\n") || !strings.Contains(tests, "- {alertname: "+rule.Alert+",") {
				t.Errorf("%s needs a test in which it fires, and one in which it does not", rule.Alert)
			}
		}
	}
}
