package manifests

import (
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
)

// A pod is the real program, started from a manifest as a kubelet would start it,
// but on loopback and with its volumes under a temporary directory.
type pod struct {
	t         *testing.T
	container corev1.Container
	process   *exec.Cmd
}

func startPod(t *testing.T, program string, m manifest) pod {
	spec, root := podOf(t, m).Spec, t.TempDir()
	container := spec.Containers[0]
	volumes := map[string]corev1.Volume{}
	for _, volume := range spec.Volumes {
		volumes[volume.Name] = volume
	}
	rewrites := []string{"=:", "=127.0.0.1:"}
	for _, mount := range container.VolumeMounts {
		rewrites = append(rewrites, "="+mount.MountPath, "="+root+mount.MountPath)
		for name, text := range filesOf(t, m, volumes[mount.Name]) {
			writeFile(t, filepath.Join(root, mount.MountPath, name), text)
		}
	}

	cmd := exec.Command(program)
	for _, arg := range container.Args {
		cmd.Args = append(cmd.Args, strings.NewReplacer(rewrites...).Replace(arg))
	}
	cmd.Env = []string{}
	for _, variable := range container.Env {
		ref := variable.ValueFrom.SecretKeyRef
		cmd.Env = append(cmd.Env, variable.Name+"="+string(find[corev1.Secret](t, m, ref.Name).Data[ref.Key]))
	}
	start(t, cmd)
	p := pod{t, container, cmd}
	eventually(t, "the pod has started", func() bool { return p.probe(container.StartupProbe) == http.StatusOK })
	return p
}

func filesOf(t *testing.T, m manifest, volume corev1.Volume) map[string]string {
	if volume.ConfigMap != nil {
		return find[corev1.ConfigMap](t, m, volume.ConfigMap.Name).Data
	}
	files := map[string]string{}
	for _, item := range volume.Secret.Items {
		files[item.Path] = string(find[corev1.Secret](t, m, volume.Secret.SecretName).Data[item.Key])
	}
	return files
}

func portNamed(t *testing.T, container corev1.Container, name string) int32 {
	for _, port := range container.Ports {
		if port.Name == name {
			return port.ContainerPort
		}
	}
	t.Fatalf("the container has no port %q", name)
	return 0
}

// status is that of an HTTP request to a named port, or 0 if nothing answers.
func (p pod) status(method, port, path, token, body string) int {
	request, err := http.NewRequest(method, fmt.Sprintf("http://127.0.0.1:%d%s", portNamed(p.t, p.container, port), path), strings.NewReader(body))
	must(p.t, err)
	request.Header.Set("Authorization", "Bearer "+token)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0
	}
	defer response.Body.Close()
	return response.StatusCode
}

func (p pod) probe(probe *corev1.Probe) int {
	return p.status(http.MethodGet, probe.HTTPGet.Port.StrVal, probe.HTTPGet.Path, "", "")
}

func (p pod) call() int {
	return p.status(http.MethodPost, "http", "/json", "", `{"domain": "d", "descriptors": [{"entries": [{"key": "k", "value": "no"}]}]}`)
}

func start(t *testing.T, cmd *exec.Cmd) {
	cmd.Stdout, cmd.Stderr = t.Output(), t.Output()
	must(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(45 * time.Second); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// freePorts are below the range that the system gives to outgoing connections.
func freePorts(count int) (ports []int) {
	for len(ports) < count {
		port := 10000 + rand.IntN(22000)
		if listener, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", port)); err == nil {
			defer listener.Close()
			ports = append(ports, port)
		}
	}
	return ports
}

func onFreePorts() string {
	ports := freePorts(3)
	return fmt.Sprintf("ports: {grpc: %d, http: %d, admin: %d}", ports[0], ports[1], ports[2])
}

func startRedis(t *testing.T, password string) (url string) {
	port := fmt.Sprint(freePorts(1)[0])
	start(t, exec.Command(tool(t, "redis-server"), "--bind", "127.0.0.1", "--port", port, "--requirepass", password, "--save", "", "--loglevel", "warning"))
	eventually(t, "Redis listens", func() bool {
		conn, err := net.Dial("tcp", "127.0.0.1:"+port)
		return err == nil && conn.Close() == nil
	})
	return "redis://127.0.0.1:" + port
}

func secret(key, value string) *corev1.Secret {
	return &corev1.Secret{Data: map[string][]byte{key: []byte(value)}}
}

func TestTheChartStartsTheRealProgram(t *testing.T) {
	t.Parallel()
	program := filepath.Join(t.TempDir(), "tollgate")
	_, err := run("go", "-C", "../..", "build", "-o", program, "./cmd/tollgate")
	must(t, err)

	t.Run("it limits and drains", func(t *testing.T) {
		p := startPod(t, program, render(t, rulesInValues(t), onFreePorts(),
			"{drainSeconds: 600, settings: {headers: [ietf, retry-after], shadow-mode: false, trace-ratio: 0.5}}"))
		equal(t, "readiness", p.probe(p.container.ReadinessProbe), http.StatusOK)
		_, err := run(program, "call", "--grpc-addr", fmt.Sprint("127.0.0.1:", portNamed(t, p.container, "grpc")), "d", "k=no")
		must(t, err)

		must(t, p.process.Process.Signal(syscall.SIGTERM))
		eventually(t, "the pod is unready", func() bool { return p.probe(p.container.ReadinessProbe) != http.StatusOK })
		equal(t, "liveness while draining", p.probe(p.container.LivenessProbe), http.StatusOK)
		equal(t, "the answers while draining", fmt.Sprint(p.call(), p.call(), p.call()), "200 200 429")
	})

	t.Run("replicas share a limit through Redis", func(t *testing.T) {
		url := startRedis(t, "hunter2")
		const common = "{replicaCount: 2, settings: {store-timeout: 30s, on-store-error: error}}"
		fromValues := render(t, common, onFreePorts(), rulesInValues(t), "redis: {url: '"+strings.Replace(url, "//", "//:hunter2@", 1)+"'}")

		fromSecrets := render(t, common, onFreePorts(), someRules,
			"redis: {urlSecret: {name: where, key: a}, passwordSecret: {name: how, key: b}}", "admin: {tokenSecret: {name: who, key: c}, readTokenSecret: {name: desk}}")
		fromSecrets["ConfigMap/mine"] = &corev1.ConfigMap{Data: map[string]string{"any-name": ruleText}}
		fromSecrets["Secret/where"], fromSecrets["Secret/how"], fromSecrets["Secret/who"] = secret("a", url), secret("b", "hunter2"), secret("c", "open-sesame")
		fromSecrets["Secret/desk"] = secret("token", "look-only")

		a, b := startPod(t, program, fromValues), startPod(t, program, fromSecrets)
		equal(t, "the answers", fmt.Sprint(a.call(), b.call(), a.call(), b.call()), "200 200 200 429")
		equal(t, "the admin API with the token", b.status(http.MethodGet, "admin", "/v1/domains", "open-sesame", ""), http.StatusOK)
		equal(t, "a look with the read token", b.status(http.MethodGet, "admin", "/v1/domains", "look-only", ""), http.StatusOK)
		equal(t, "a change with it", b.status(http.MethodPost, "admin", "/v1/reset", "look-only", "{}"), http.StatusForbidden)
		equal(t, "the admin API with neither", b.status(http.MethodGet, "admin", "/v1/domains", "guess", ""), http.StatusUnauthorized)
	})

	t.Run("it is live but unready until xDS sends rules", func(t *testing.T) {
		p := startPod(t, program, render(t, onFreePorts(), fmt.Sprintf("settings: {xds-addr: '127.0.0.1:%d'}", freePorts(1)[0])))
		equal(t, "liveness", p.probe(p.container.LivenessProbe), http.StatusOK)
		equal(t, "readiness", p.probe(p.container.ReadinessProbe), http.StatusServiceUnavailable)
	})
}
