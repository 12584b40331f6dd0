package test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// fileDomains is a rule file in which each domain lets k have the same number of calls.
func fileDomains(limit int, names ...string) string {
	var documents []string
	for _, name := range names {
		documents = append(documents, "domain: "+name+"\ndescriptors:\n"+yearly("k", limit))
	}
	return strings.Join(documents, "---\n")
}

// xdsDomains is the same as xDS resources.
func xdsDomains(limit int, names ...string) (resources []string) {
	for _, name := range names {
		resources = append(resources, fmt.Sprintf(
			`{"name": %[1]q, "domain": %[1]q, "descriptors": [{"key": "k", "rate_limit": {"unit": "YEAR", "requests_per_unit": %d}}]}`, name, limit))
	}
	return resources
}

// limitsIn returns the limit of k in each domain, where 0 stands for none.
func (s *service) limitsIn(domains ...string) string {
	var limits []string
	for _, domain := range domains {
		response, err := s.try(testenv.Call(domain, "k=1 x0"))
		if err != nil {
			limits = append(limits, "error")
			continue
		}
		limits = append(limits, fmt.Sprint(response.GetStatuses()[0].GetCurrentLimit().GetRequestsPerUnit()))
	}
	return strings.Join(limits, " ")
}

// twoSources is a service with a rule file and an xDS server.
type twoSources struct {
	*service
	plane *controlPlane
	path  string
}

// startTwoSources returns before the xDS server has any rules to send.
func startTwoSources(t *testing.T, rules string) twoSources {
	addr := testenv.FreeAddr(t)
	s := twoSources{plane: startControlPlane(t, addr, "default")}
	s.path = testenv.WriteFile(t, filepath.Join(t.TempDir(), "rules.yaml"), rules)
	s.service = serve(t, s.path, "--xds-addr", addr)
	return s
}

// edit replaces the file, and waits for the load to have a result.
func (s twoSources) edit(rules, result string) {
	before := s.metric("tollgate_reloads_total", result)
	testenv.Must(s.t, os.Rename(testenv.WriteFile(s.t, s.path+".new", rules), s.path))
	s.await(before+1, "tollgate_reloads_total", result)
}

func (s twoSources) awaitCurrent(want float64) {
	testenv.Eventually(s.t, fmt.Sprint("tollgate_rules_current is ", want), func() bool { return s.metric("tollgate_rules_current") == want })
}

func (s twoSources) readiness() int { return get(s.t, "http://"+s.http+"/healthcheck").status }

func TestFilesAndXDSChangeApart(t *testing.T) {
	t.Parallel()
	s := startTwoSources(t, fileDomains(1, "f"))
	equal(t, "the limits before xDS", s.limitsIn("f", "x"), "1 error")
	equal(t, "readiness before xDS", s.readiness(), 503)
	s.plane.offer("1", xdsDomains(2, "x")...)
	equal(t, "the limits", s.limitsIn("f", "x", "unknown"), "1 2 0")
	equal(t, "readiness", s.readiness(), 200)

	s.edit("domain: [", "failure")
	s.plane.offer("2", xdsDomains(3, "x")...)
	equal(t, "the limits with a bad file", s.limitsIn("f", "x"), "1 3")
	equal(t, "the rules being current", s.metric("tollgate_rules_current"), 0)

	s.plane.offer("bad", xdsRule(9, "UNKNOWN"))
	s.edit(fileDomains(4, "f"), "success")
	equal(t, "the limits with bad xDS", s.limitsIn("f", "x"), "4 3")
	equal(t, "the rules being current", s.metric("tollgate_rules_current"), 0)
	s.plane.offer("3")
	s.awaitCurrent(1)

	loads := s.metric("tollgate_reloads_total", "success")
	s.Signal(syscall.SIGHUP)
	s.await(loads+1, "tollgate_reloads_total", "success")
	equal(t, "the limits once xDS has none", s.limitsIn("f", "x"), "4 0")
	equal(t, "the failures", s.metric("tollgate_reloads_total", "failure"), 2)
}

func TestADomainHasOneSource(t *testing.T) {
	t.Parallel()
	s := startTwoSources(t, fileDomains(1, "a", "f"))
	refusal := s.plane.offer("bad at first", xdsDomains(2, "a", "x")...)
	contains(t, refusal.GetErrorDetail().GetMessage(), `domain "a" cannot come from the xDS server`, s.path)
	equal(t, "the limits after a clash at start-up", s.limitsIn("a", "f", "x"), "1 1 error")
	equal(t, "readiness", s.readiness(), 503)
	testenv.Eventually(t, "it is refused again", func() bool {
		s.plane.mu.Lock()
		defer s.plane.mu.Unlock()
		return len(s.plane.refusals) >= 3
	})
	equal(t, "the failures", s.metric("tollgate_reloads_total", "failure"), 1)

	s.edit(fileDomains(3, "f"), "success")
	equal(t, "the limits once the file lets go", s.limitsIn("a", "f", "x"), "2 3 2")
	testenv.Eventually(t, "the server hears that its rules are taken", func() bool {
		s.plane.mu.Lock()
		defer s.plane.mu.Unlock()
		return s.plane.last.GetVersionInfo() == "bad at first"
	})
	s.awaitCurrent(1)

	s.edit(fileDomains(4, "a", "f"), "failure")
	logs(t, s, "cannot come from the rules at "+s.path+", since it already comes from the xDS server")
	s.plane.offer("2", xdsDomains(5, "a", "x")...)
	equal(t, "the limits while the file waits", s.limitsIn("a", "f", "x"), "5 3 5")
	equal(t, "the rules being current", s.metric("tollgate_rules_current"), 0)
	s.plane.offer("3", xdsDomains(6, "x")...)
	equal(t, "the limits once xDS lets go", s.limitsIn("a", "f", "x"), "4 4 6")
	s.awaitCurrent(1)

	// Rules that waited are forgotten once their file is replaced, even by a bad one.
	s.edit(fileDomains(7, "f", "x"), "failure")
	s.edit("domain: [", "failure")
	s.plane.offer("4")
	equal(t, "the limits with a bad file", s.limitsIn("a", "f", "x"), "4 4 0")
}

// gatewayVariables are those of Envoy Gateway's that bear on where rules come from.
func gatewayVariables(xdsAddr string, more ...string) []string {
	return append(more, "RUNTIME_ROOT=/data", "RUNTIME_SUBDIRECTORY=ratelimit", "USE_STATSD=false", "REDIS_SOCKET_TYPE=tcp",
		"FORCE_START_WITHOUT_INITIAL_CONFIG=true", "CONFIG_TYPE=GRPC_XDS_SOTW", "CONFIG_GRPC_XDS_SERVER_URL="+xdsAddr)
}

func TestDropInServesAFileBesideXDSAsTollgateWould(t *testing.T) {
	t.Parallel()
	redis, addr := testenv.StartRedis(t), testenv.FreeAddr(t)
	plane := startControlPlane(t, addr, "default")
	rules := testenv.WriteFile(t, filepath.Join(t.TempDir(), "rules.yaml"), fileDomains(1, "first")+"---\n"+
		"domain: d\nmeters: {tokens: {default: 10}}\ndescriptors:\n"+yearly("k", 2)+yearly("budget", 100, "meter: tokens")+yearly("a_b", 1))
	s := dropIn(t, gatewayVariables(addr, "REDIS_URL="+redis.Addr, "CACHE_KEY_PREFIX=p:", "TOLLGATE_RULES="+rules)...).start()
	equal(t, "health before xDS", get(t, "http://"+s.http+"/healthcheck").status, 200)
	plane.offer("1", xdsDomains(2, "x")...)

	contains(t, s.call("k=1", "budget=1").GetDynamicMetadata().String(), "receipt_d")
	equal(t, "the further calls admitted", s.count(4, "k=1", "budget=1"), 1)
	equal(t, "the budget, which denied calls do not spend", s.remaining("budget=1"), 80)
	equal(t, "the probes admitted at exactly the limit", s.count(1, "k=1 x0"), 0)
	equal(t, "the calls admitted of a=b, which is not a_b", s.count(3, "a=b"), 3)

	for _, call := range []struct {
		descriptor string
		allowed    bool
	}{{"k=1 x2", true}, {"k=1 x0", true}, {"k=1", false}} {
		response, err := s.try(testenv.Call("x", call.descriptor))
		testenv.Must(t, err)
		equal(t, "xDS's "+call.descriptor+" being allowed", passed(response), call.allowed)
	}
	equal(t, "envoyproxy/ratelimit's counter", redis.Client.Get(t.Context(), fmt.Sprint("p:x_k_1_", thisYear())).Val(), "3")

	beside := serve(t, rules, "--redis-url", redis.URL(), "--key-prefix", "p:")
	equal(t, "the budget that tollgate serve sees", beside.remaining("budget=1"), 80)
}

func TestDropInDoesNotStartWithoutItsFileBesideXDS(t *testing.T) {
	t.Parallel()
	empty := t.TempDir()
	s := dropIn(t, gatewayVariables(testenv.FreeAddr(t), "REDIS_URL="+testenv.FreeAddr(t), "TOLLGATE_RULES="+empty)...).launch()
	equal(t, "the exit status", s.Wait(), 1)
	contains(t, s.Output(), empty+": no rule files here")
}
