package test

import (
	"fmt"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// seriesOf returns the lines of an exposition that start with a name.
func seriesOf(exposition, name string) string {
	var series strings.Builder
	for line := range strings.Lines(exposition) {
		if strings.HasPrefix(line, name+"{") {
			series.WriteString(strings.TrimPrefix(line, name))
		}
	}
	return series.String()
}

func TestTheAmountsOfLimitsFollowReloads(t *testing.T) {
	t.Parallel()
	rules := rulesFile(t, `
meters: {tokens: {default: 1}}
plans:
  free: [{name: daily, unit: day, requests_per_unit: 2.5, meter: tokens}]
descriptors:
  - {key: free, rate_limit: {unlimited: true}}
  - key: k
    rate_limits:
      - {unit: minute, requests_per_unit: 10}
      - {unit: minute, requests_per_unit: 20}
      - {max_concurrent: 3}
    descriptors:
      - {key: path, value: 'a"b', rate_limit: {name: blocked, unit: second, requests_per_unit: 0}}
`)
	s := serve(t, rules)
	scrape := func(name string) string { return seriesOf(get(t, "http://"+s.http+"/metrics").body, name) }
	equal(t, "the amounts", scrape("tollgate_limit_amount"), `{domain="d",limit="blocked",meter="",plan="",rule="k,path=a\"b"} 0
{domain="d",limit="daily",meter="tokens",plan="free",rule=""} 2.5
{domain="d",limit="in flight",meter="",plan="",rule="k"} 3
{domain="d",limit="minute",meter="",plan="",rule="k"} 10
{domain="d",limit="minute #2",meter="",plan="",rule="k"} 20
`)
	equal(t, "a period", s.metric("tollgate_limit_period_seconds", "daily"), 86400)
	equal(t, "a period for places", strings.Contains(scrape("tollgate_limit_period_seconds"), "in flight"), false)
	s.call("k=1")
	contains(t, scrape("tollgate_decisions_total"), `{domain="d",limit="minute #2",result="allowed",rule="k"}`)

	testenv.WriteFile(t, rules, "domain: d\ndescriptors:\n"+yearly("k", 7))
	s.Signal(syscall.SIGHUP)
	s.await(2, "tollgate_reloads_total", "success")
	equal(t, "the amounts after a reload", scrape("tollgate_limit_amount"), `{domain="d",limit="10 years",meter="",plan="",rule="k"} 7`+"\n")
	equal(t, "all being listed", s.metric("tollgate_limits_complete"), 1)

	var many strings.Builder
	for i := range 2001 {
		many.WriteString(yearly(fmt.Sprint("k", i), 1))
	}
	testenv.WriteFile(t, rules, "domain: d\ndescriptors:\n"+many.String()+"---\ndomain: small\ndescriptors:\n"+yearly("k", 7))
	s.Signal(syscall.SIGHUP)
	testenv.Eventually(t, "some are left out", func() bool { return s.metric("tollgate_limits_complete") == 0 })
	equal(t, "the series at the bound", strings.Count(scrape("tollgate_limit_amount"), "\n"), 2000)
	equal(t, "a small domain beside a large one", s.metric("tollgate_limit_amount", "small"), 7)
}

func TestTheDropInLabelsAmountsAsItDoesHits(t *testing.T) {
	t.Parallel()
	root := t.TempDir()
	rules := testenv.WriteFile(t, filepath.Join(root, "config", "rules"), `
domain: d
descriptors:
  - {key: k, value: v, rate_limit: {unit: hour, requests_per_unit: 3}}
  - key: a
    descriptors:
      - key: b
        descriptors:
          # The labels end at the second key, so they cannot tell these apart.
          - {key: c, rate_limit: {unit: hour, requests_per_unit: 1}}
          - {key: e, rate_limit: {unit: hour, requests_per_unit: 2}}
`)
	addr := testenv.FreeAddr(t)
	s := dropIn(t, "USE_STATSD=false", "REDIS_SOCKET_TYPE=tcp", "REDIS_URL="+testenv.StartRedis(t).Addr, "RUNTIME_ROOT="+root,
		"USE_PROMETHEUS=true", "PROMETHEUS_ADDR="+addr).start()
	scrape := func(stat string) string {
		return seriesOf(get(t, "http://"+addr+"/metrics").body, "ratelimit_service_rate_limit_"+stat)
	}
	s.call("k=v")
	const labels = `{domain="d",key1="k_v"} `
	equal(t, "the hits", scrape("total_hits"), labels+"1\n")
	equal(t, "the amounts", scrape("limit"), labels+"3\n")
	equal(t, "the periods", scrape("limit_period_seconds"), labels+"3600\n")

	testenv.WriteFile(t, rules, "domain: d\ndescriptors:\n"+threeAYear)
	s.Signal(syscall.SIGHUP)
	testenv.Eventually(t, "only the new limit is left", func() bool { return scrape("limit") == `{domain="d",key1="k"} 3`+"\n" })
}
