package test

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/envoyproxy/go-control-plane/pkg/cache/types"
	"github.com/envoyproxy/go-control-plane/pkg/cache/v3"
	"github.com/envoyproxy/go-control-plane/pkg/resource/v3"
	xdsv3 "github.com/envoyproxy/go-control-plane/ratelimit/config/ratelimit/v3"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

const (
	smallMemory = "GOMEMLIMIT=64MiB"
	// The limit does not count the program itself, which is mapped.
	mostGrowthMB = 64
	noRoom       = "do not fit in the memory limit of 64 MiB"
)

func repeated(count int, format string) string {
	var text strings.Builder
	for i := range count {
		fmt.Fprintf(&text, format, i)
	}
	return text.String()
}

const numberedRule = "- {key: k, value: '%d', rate_limit: {unit: day, requests_per_unit: 10000}}\n"

// replace puts new rules in the file in one step.
func replace(t *testing.T, path, rules string) {
	testenv.Must(t, os.Rename(rulesFile(t, rules), path))
}

func TestAHundredThousandRulesReloadInTheKubernetesExamplesMemory(t *testing.T) {
	t.Parallel()
	for name, rules := range map[string]string{
		"flat":   "descriptors:\n" + repeated(100_000, numberedRule),
		"nested": "descriptors:\n- key: top\n  descriptors:\n" + repeated(100_000, "  "+numberedRule),
	} {
		t.Run(name, func(t *testing.T) {
			s := prepare(t, false, rulesFile(t, rules))
			s.env = []string{"GOMEMLIMIT=230MiB"} // 90% of 256
			s.start().Signal(syscall.SIGHUP)
			s.await(2, "tollgate_reloads_total")
			equal(t, "the loads", s.metric("tollgate_reloads_total", "success"), 2)
			if peak := s.peakMB(); peak > 256 {
				t.Errorf("the peak is %d MB", peak)
			}
		})
	}
}

func oversizedRules() map[string]string {
	aliases := "descriptors:\n- {key: a0, descriptors: &a0 [" + repeated(10, "{key: k%d},") + "]}\n"
	for i := 1; i < 6; i++ {
		aliases += fmt.Sprintf("- {key: a%d, descriptors: &a%[1]d [%s]}\n", i, repeated(10, fmt.Sprintf("{key: k%%d, descriptors: *a%d},", i-1)))
	}
	return map[string]string{
		"many rules":   "descriptors:\n" + repeated(300_000, numberedRule),
		"one line":     "descriptors: [" + repeated(300_000, "{key: k%d},") + "]",
		"a flow item":  "descriptors:\n- {key: k, descriptors: [" + repeated(300_000, "{key: k%d},") + "]}",
		"a long value": "descriptors:\n- key: " + strings.Repeat("x", 24<<20),
		"a comment":    "#" + strings.Repeat("x", 60<<20),
		"aliases":      aliases,
		"metadata":     "descriptors:\n- {key: k, metadata: {a: &a [" + strings.Repeat("1,", 2000) + "], b: [" + strings.Repeat("*a,", 2000) + "]}}",
		"long names":   "descriptors:\n- key: " + strings.Repeat("k", 100_000) + "\n  descriptors:\n" + repeated(3000, "  - key: k%d\n"),
		"a regex":      "descriptors: [{key: k, value_regex: '" + strings.Repeat("[a-z]{1000}", 2000) + "'}]",
	}
}

func TestRulesThatCannotFitAreRefused(t *testing.T) {
	t.Parallel()
	for name, rules := range oversizedRules() {
		t.Run(name, func(t *testing.T) {
			path := ruleList(t, yearly("k", 5))
			s := prepare(t, false, path)
			s.env = []string{smallMemory}
			s.start().growsAtMost(mostGrowthMB, func() {
				replace(t, path, rules)
				s.await(2, "tollgate_reloads_total")
			})
			logs(t, s, noRoom)
			if t.Failed() {
				return
			}
			equal(t, "the calls admitted by the last good rules", s.count(6, "k=1"), 5)

			replace(t, path, "descriptors:\n"+repeated(10_000, numberedRule))
			s.await(2, "tollgate_reloads_total", "success")

			s.stop()
			replace(t, path, rules)
			equal(t, "the exit status at start-up", s.launch().Wait(), 1)
			logs(t, s, noRoom)
		})
	}
}

func TestRulesFromXDSThatCannotFitAreRefused(t *testing.T) {
	t.Parallel()
	domain := func(descriptors string) string {
		return `{"name": "n", "domain": "d", "descriptors": [` + descriptors + `{"key": "last"}]}`
	}
	for name, rules := range map[string]string{
		"many rules": domain(repeated(300_000, `{"key": "k%d"},`)),
		"one rule":   domain(`{"key": "k", "rate_limit": {"replaces": [` + strings.Repeat("{},", 1_000_000) + `{}]}},`),
	} {
		t.Run(name, func(t *testing.T) {
			addr := testenv.FreeAddr(t)
			plane, s := startControlPlane(t, addr, "me"), prepare(t, false, "", "--xds-addr", addr, "--xds-node-id", "me")
			s.env = []string{smallMemory}
			s.start()
			plane.offer("1", xdsRule(2, "YEAR"))
			s.growsAtMost(mostGrowthMB, func() { contains(t, plane.offer("bad", rules).GetErrorDetail().GetMessage(), noRoom) })
			equal(t, "the calls admitted by the last good rules", s.count(5, "k=null"), 2)
		})
	}
}

func TestAnXDSResponseThatCannotFitIsNotRead(t *testing.T) {
	t.Parallel()
	addr := testenv.FreeAddr(t)
	plane, s := startControlPlane(t, addr, "me"), prepare(t, false, "", "--xds-addr", addr, "--xds-node-id", "me")
	s.env = []string{smallMemory}
	s.start()
	plane.offer("1", xdsRule(2, "YEAR"))
	s.growsAtMost(mostGrowthMB, func() {
		huge := &xdsv3.RateLimitConfig{Name: "n", Domain: "d", Descriptors: []*xdsv3.RateLimitDescriptor{{Key: strings.Repeat("k", 50<<20)}}}
		snapshot, err := cache.NewSnapshot("2", map[resource.Type][]types.Resource{resource.RateLimitConfigType: {huge}})
		testenv.Must(t, err)
		testenv.Must(t, plane.cache.SetSnapshot(t.Context(), "me", snapshot))
		s.await(2, "tollgate_reloads_total")
	})
	logs(t, s, "the xDS response is too large")
	equal(t, "the calls admitted by the last good rules", s.count(5, "k=null"), 2)
}
