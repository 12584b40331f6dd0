package manifests

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
)

func TestNoValueChangesAnImmutableField(t *testing.T) {
	t.Parallel()
	plain := render(t, someRules)
	everything := render(t, someRules, readFile(t, "testdata/everything.yaml"))
	selectorOf := func(m manifest) string { return flow(t, find[appsv1.Deployment](t, m, "tollgate").Spec.Selector) }
	equal(t, "the Deployment's selector", selectorOf(everything), selectorOf(plain))
	for _, m := range []manifest{plain, everything} {
		equal(t, "the clusterIP, which must be left to the API server", find[corev1.Service](t, m, "tollgate").Spec.ClusterIP, "")
	}
}

func TestTheHeadlessServiceIsASecondOneThatIsNotScraped(t *testing.T) {
	t.Parallel()
	m := render(t, someRules, "service: {headless: true, annotations: {prometheus.io/scrape: 'true'}}")
	headless := find[corev1.Service](t, m, "tollgate-headless")
	equal(t, "its clusterIP", headless.Spec.ClusterIP, corev1.ClusterIPNone)
	equal(t, "its selector", flow(t, headless.Spec.Selector), flow(t, find[corev1.Service](t, m, "tollgate").Spec.Selector))
	equal(t, "its ports", flow(t, headless.Spec.Ports), `[{"name":"grpc","appProtocol":"grpc","port":8081,"targetPort":"grpc"}]`)
	equal(t, "its annotations", len(headless.Annotations), 0)

	const longestName = 63
	long := render(t, someRules, "{service: {headless: true}, fullnameOverride: "+strings.Repeat("a", longestName)+"}")
	find[corev1.Service](t, long, strings.Repeat("a", longestName-len("-headless"))+"-headless")
}

func TestConnectionsEndAfterAMinuteUnlessTheUserSaysOtherwise(t *testing.T) {
	t.Parallel()
	for values, want := range map[string]string{
		"{}":                                 "--max-connection-age=1m",
		"settings: {max-connection-age: 1h}": "--max-connection-age=1h",
		// A flag would win over this.
		"extraEnv: [{name: TOLLGATE_MAX_CONNECTION_AGE, value: 1h}]": "",
	} {
		args := podOf(t, render(t, someRules, values)).Spec.Containers[0].Args
		ages := slices.DeleteFunc(args, func(arg string) bool { return !strings.HasPrefix(arg, "--max-connection-age") })
		equal(t, values, strings.Join(ages, " "), want)
	}
}

func TestTheDataDirectoryIsWritable(t *testing.T) {
	t.Parallel()
	const dataDir = "settings: {data-dir: /data}"
	for values, want := range map[string]string{
		"{}":    "null",
		dataDir: "65534",
		"extraEnv: [{name: TOLLGATE_DATA_DIR, value: /data}]": "65534",
		dataDir + "\npodSecurityContext: {fsGroup: 0}":        "0",
	} {
		equal(t, "the fsGroup of "+values, flow(t, podOf(t, render(t, someRules, values)).Spec.SecurityContext.FSGroup), want)
	}

	text, err := helm(t, []string{"template", "tollgate", chart, "--api-versions", "security.openshift.io/v1"}, someRules, dataDir)
	must(t, err)
	equal(t, "the fsGroup on OpenShift", podOf(t, decode(t, text)).Spec.SecurityContext.FSGroup, nil)
}

func TestTheSigningSecretIsMountedWhereTheFlagSays(t *testing.T) {
	t.Parallel()
	m := render(t, someRules, "notify: {signingSecret: {name: hook, key: k}}")
	m["Secret/hook"] = secret("k", "whsec_text")
	pod := podOf(t, m).Spec
	container := pod.Containers[0]
	mount := container.VolumeMounts[len(container.VolumeMounts)-1]
	volume := pod.Volumes[len(pod.Volumes)-1]
	equal(t, "the volume", volume.Name, mount.Name)
	equal(t, "the file", filesOf(t, m, volume)["secret"], "whsec_text")
	equal(t, "the flag", slices.Contains(container.Args, "--notify-secret-file="+mount.MountPath+"/secret"), true)

	_, err := helm(t, []string{"template", chart}, someRules, "{notify: {signingSecret: {name: hook}}, settings: {notify-secret-file: /mine}}")
	equal(t, "two secrets being refused", err != nil && strings.Contains(err.Error(), "not both"), true)
}

// With --reuse-values, Helm gives a chart the defaults of the one that it replaces.
func TestTheChartRendersWithoutItsNewerDefaults(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	must(t, os.CopyFS(filepath.Join(dir, "templates"), os.DirFS(chart+"/templates")))
	writeFile(t, filepath.Join(dir, "Chart.yaml"), readFile(t, chart+"/Chart.yaml"))
	writeFile(t, filepath.Join(dir, "values.yaml"), strings.Replace(readFile(t, chart+"/values.yaml"), "\nnotify:", "\nunknown:", 1))

	text, err := helm(t, []string{"template", "tollgate", dir}, someRules, "notify: {signingSecret: {name: hook}}")
	must(t, err)
	volumes := podOf(t, decode(t, text)).Spec.Volumes
	equal(t, "the Secret's key", volumes[len(volumes)-1].Secret.Items[0].Key, "secret")
	_, err = helm(t, []string{"template", "tollgate", dir}, someRules)
	must(t, err)
}
