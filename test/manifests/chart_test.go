package manifests

import (
	"encoding/json"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	monitoringv1 "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	appsv1 "k8s.io/api/apps/v1"
	autoscalingv2 "k8s.io/api/autoscaling/v2"
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	policyv1 "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/labels"
	"sigs.k8s.io/yaml"
)

const (
	chart = "../../charts/tollgate"
	// Helm would change both "no" and the braces if it read the rules as YAML or a template.
	ruleText = `# {{ not a template }}
domain: d
descriptors:
  - {key: k, value: no, rate_limit: {unit: year, requests_per_unit: 3}}
`
	someRules = "rules: {existingConfigMap: mine}"
)

func rulesInValues(t *testing.T) string {
	return "rules: {files: " + flow(t, map[string]string{"d.yaml": ruleText}) + "}"
}

// flow writes a value as one line of JSON, which is also YAML.
func flow[T any](t *testing.T, value T) string {
	text, err := json.Marshal(value)
	must(t, err)
	return string(text)
}

// helm runs a command for the namespace edge, with each text as a values file.
func helm(t *testing.T, args []string, values ...string) (string, error) {
	args = append(args, "--namespace", "edge")
	for _, text := range values {
		args = append(args, "--values", writeFile(t, filepath.Join(t.TempDir(), "values.yaml"), text))
	}
	return run(tool(t, "helm"), args...)
}

func render(t *testing.T, values ...string) manifest {
	t.Helper()
	text, err := helm(t, []string{"template", "tollgate", chart}, values...)
	must(t, err)
	return decode(t, text)
}

func podOf(t *testing.T, m manifest) corev1.PodTemplateSpec {
	return find[appsv1.Deployment](t, m, "tollgate").Spec.Template
}

func TestThePlainChartNeedsNoOperator(t *testing.T) {
	t.Parallel()
	m := render(t, rulesInValues(t))
	equal(t, "the kinds", m.kinds(), "ConfigMap Deployment PodDisruptionBudget Service")
	equal(t, "the replicas", *find[appsv1.Deployment](t, m, "tollgate").Spec.Replicas, 1)
	equal(t, "the rules", find[corev1.ConfigMap](t, m, "tollgate-rules").Data["d.yaml"], ruleText)
	equal(t, "the ports, with no admin token", len(find[corev1.Service](t, m, "tollgate").Spec.Ports), 2)
}

func TestTheChartsPartsFitTogether(t *testing.T) {
	t.Parallel()
	values := []string{rulesInValues(t), readFile(t, "testdata/everything.yaml")}
	_, err := helm(t, []string{"lint", "--strict", chart}, values...)
	must(t, err)
	m := render(t, values...)
	equal(t, "the kinds", m.kinds(),
		"ConfigMap ConfigMap Deployment HorizontalPodAutoscaler NetworkPolicy PodDisruptionBudget PrometheusRule Secret Service Service ServiceMonitor")

	deployment, pod := find[appsv1.Deployment](t, m, "tollgate"), podOf(t, m)
	service, policy := find[corev1.Service](t, m, "tollgate"), find[networkingv1.NetworkPolicy](t, m, "tollgate")
	selects := func(selector, target labels.Set) bool {
		return len(selector) > 0 && selector.AsSelector().Matches(target)
	}
	for kind, selector := range map[string]labels.Set{
		"Deployment":          deployment.Spec.Selector.MatchLabels,
		"Service":             service.Spec.Selector,
		"NetworkPolicy":       policy.Spec.PodSelector.MatchLabels,
		"PodDisruptionBudget": find[policyv1.PodDisruptionBudget](t, m, "tollgate").Spec.Selector.MatchLabels,
	} {
		equal(t, "the "+kind+" selecting the pods", selects(selector, pod.Labels), true)
	}
	monitor := find[monitoringv1.ServiceMonitor](t, m, "tollgate")
	equal(t, "the ServiceMonitor selecting the Service", selects(monitor.Spec.Selector.MatchLabels, service.Labels), true)
	equal(t, "its label", monitor.Labels["release"], "prometheus")

	container := pod.Spec.Containers[0]
	equal(t, "the image", container.Image, "registry.example/tollgate@sha256:0123")
	equal(t, "the Service's ports", len(service.Spec.Ports), 3)
	for _, port := range service.Spec.Ports {
		equal(t, "the target of "+port.Name, portNamed(t, container, port.TargetPort.StrVal), port.Port)
	}
	equal(t, "the ingress, in which no peers would mean everyone", flow(t, policy.Spec.Ingress),
		`[{"ports":[{"port":9001}],"from":[{"namespaceSelector":{"matchLabels":{"team":"edge"}}}]},{"ports":[{"port":9002}],"from":[{"podSelector":{}}]}]`)
	equal(t, "the egress rules, with DNS", len(policy.Spec.Egress), 2)
	equal(t, "the policy's types", flow(t, policy.Spec.PolicyTypes), `["Ingress","Egress"]`)

	equal(t, "the autoscaler's target", find[autoscalingv2.HorizontalPodAutoscaler](t, m, "tollgate").Spec.ScaleTargetRef.Name, deployment.Name)
	equal(t, "the replicas, which an upgrade would reset", deployment.Spec.Replicas, nil)
	equal(t, "the grace period outlasting the drain", *pod.Spec.TerminationGracePeriodSeconds > 60+5, true)
	equal(t, "the Deployment showing the password", strings.Contains(flow(t, deployment), "hunter2"), false)
}

func TestANewRedisURLReplacesThePodsAndNewRulesDoNot(t *testing.T) {
	t.Parallel()
	pod := func(url, rules string) string {
		return flow(t, podOf(t, render(t, "{redis: {url: "+url+"}, rules: {files: {d.yaml: "+rules+"}}}")))
	}
	before := pod("redis://a", "old")
	equal(t, "the pods after new rules", pod("redis://a", "new"), before)
	equal(t, "the pods staying after a new URL", pod("redis://b", "old") == before, false)
}

func TestADataDirectoryIsNeverSharedByTwoPods(t *testing.T) {
	t.Parallel()
	m := render(t, someRules, "settings: {data-dir: /data}")
	equal(t, "the strategy", find[appsv1.Deployment](t, m, "tollgate").Spec.Strategy, appsv1.DeploymentStrategy{Type: appsv1.RecreateDeploymentStrategyType})
}

func TestTheChartRefusesMistakes(t *testing.T) {
	t.Parallel()
	for values, want := range map[string]string{
		"replicaCount: 2": "2 replicas without Redis",
		"autoscaling: {enabled: true, minReplicas: 1}": "10 replicas without Redis",
		"redis: {url: a, urlSecret: {name: b}}":        "not both",
		"redis: {passwordSecret: {name: b}}":           "needs redis.url",
		"rules: {existingConfigMap: ''}":               "exactly one of",
		"rules: {files: {d.yaml: text}}":               "exactly one of",
		"rules: {files: {d.yaml: {domain: d}}}":        "d.yaml",
		"rules: {files: {.hidden: text}}":              ".hidden",
		"settings: {redis-url: a}":                     "use redis.url",
		"alerts: {enabled: true}":                      "alerts need serviceMonitor.enabled",
		"replicas: 3":                                  "replicas",
		"redis: {uri: a}":                              "uri",
		"autoscaling: {enabled: true, maxReplicas: 1}": "minReplicas is above",
	} {
		if _, err := helm(t, []string{"template", chart}, someRules, values); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", values, err, want)
		}
	}
}

func TestThePackagedChartHasTheExampleAlertsAndDashboard(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	_, err := helm(t, []string{"package", chart, "--version", "1.2.3", "--destination", dir})
	must(t, err)
	text, err := helm(t, []string{"template", "tollgate", filepath.Join(dir, "tollgate-1.2.3.tgz")}, someRules, readFile(t, "testdata/everything.yaml"))
	must(t, err)
	m := decode(t, text)
	equal(t, "the dashboard", find[corev1.ConfigMap](t, m, "tollgate-dashboard").Data["tollgate.json"], readFile(t, "../../examples/monitoring/dashboard.json"))

	const selector = `namespace="edge",service="tollgate"`
	alerts, example := find[monitoringv1.PrometheusRule](t, m, "tollgate"), exampleAlerts(t).Spec.Groups[0].Rules
	unscope := strings.NewReplacer("{"+selector+"}", "", selector+",", "")
	equal(t, "the number of alerts", len(alerts.Spec.Groups[0].Rules), len(example))
	for i, rule := range alerts.Spec.Groups[0].Rules {
		expr := rule.Expr.StrVal
		equal(t, "the series limited to the release in "+expr, strings.Count(expr, selector), strings.Count(expr, "tollgate_"))
		equal(t, rule.Alert, unscope.Replace(expr), example[i].Expr.StrVal)
	}
	promtoolTest(t, alerts, readFile(t, "testdata/release_alerts_test.yaml"))
}

func TestTheManualsValuesRender(t *testing.T) {
	t.Parallel()
	manual := readFile(t, "../../docs/install.md")
	example := regexp.MustCompile("(?s)```yml\n# values.yaml\n(.*?)```").FindStringSubmatch(manual)
	if example == nil {
		t.Fatal("the manual has no values.yaml")
	}
	render(t, example[1])

	var defaults map[string]json.RawMessage
	must(t, yaml.Unmarshal([]byte(readFile(t, chart+"/values.yaml")), &defaults))
	for name := range defaults {
		if !regexp.MustCompile("`" + name + "[`.]").MatchString(manual) {
			t.Errorf("the manual leaves out the value %s", name)
		}
	}
}
