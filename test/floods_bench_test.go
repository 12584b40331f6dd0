package test

import (
	"context"
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"testing"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"golang.org/x/net/http2"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// chartNumber returns the number that follows some text in the chart's values.
func chartNumber(b *testing.B, before string) int {
	values := testenv.ReadFile(b, testenv.Root(), "charts", "tollgate", "values.yaml")
	match := regexp.MustCompile(regexp.QuoteMeta(before) + `(\d+)`).FindStringSubmatch(values)
	if match == nil {
		b.Fatalf("the chart's values lack %q", before)
	}
	number, err := strconv.Atoi(match[1])
	testenv.Must(b, err)
	return number
}

// callWithNewKeys names so many buckets under a key, a thousand to a call.
func (s *service) callWithNewKeys(key string, count, times int) {
	const perCall = 1000
	inParallel(2, count/perCall, func(call int) {
		descriptors := make([]string, perCall)
		for i := range descriptors {
			descriptors[i] = key + "=" + strconv.Itoa(call*perCall+i)
		}
		s.count(times, descriptors...)
	})
}

// BenchmarkFloodsAtOnce measures the memory of a replica with the chart's settings, while floods
// keep its bounds full together. README.md has the figure.
func BenchmarkFloodsAtOnce(b *testing.B) {
	buckets := chartNumber(b, "max-buckets: ")
	seats := chartNumber(b, "max-held: ")
	connections := chartNumber(b, "max-connections: ")
	limit := chartNumber(b, "limits: {memory: ")
	rules := rulesFile(b, `plans: {free: [{name: daily, unit: day, requests_per_unit: 5}]}
descriptors:
- {key: consumer, plan: {by: consumer, default: free, history: true}}
- {key: estimated, rate_limit: {unit: hour, requests_per_unit: 5, consistency: estimated}}
`+yearly("k", 5)+yearly("banned", 1, "on_exceeded: {ban: {after: 1, for: 1h}}")+queueRule)
	s := prepare(b, false, rules, "--max-buckets", strconv.Itoa(buckets), "--max-held", strconv.Itoa(seats),
		"--max-connections", strconv.Itoa(connections))
	// This is what Tollgate sets in a container with that limit.
	s.env = []string{fmt.Sprintf("GOMEMLIMIT=%dMiB", limit*9/10)}
	s.start()
	// A benchmark's log is cut short after ten lines.
	report := func(after string) { fmt.Printf("%4d MiB after %s\n", s.peakMB(), after) }
	report("starting")

	s.callWithNewKeys("banned", 100_000, 2)
	report(fmt.Sprint(s.metric("tollgate_bans_in_force"), " bans"))
	s.callWithNewKeys("consumer", 200_000, 1)
	report("200,000 unknown consumers with history")
	s.callWithNewKeys("k", buckets*11/10, 1)
	report(fmt.Sprint(s.metric("tollgate_buckets"), " buckets"))
	s.callWithNewKeys("estimated", buckets*11/10, 1)
	report("as many estimated buckets")

	// An empty frame of settings ends the handshake.
	const settings = "\x00\x00\x00\x04\x00\x00\x00\x00\x00"
	openIdle(b.Context(), b, s.grpc, http2.ClientPreface+settings, connections-1)
	openIdle(b.Context(), b, s.http, "GET /livez HTTP/1.1\r\nHost: a\r\n\r\n", connections)
	report("connections to both ports")

	// The dearest seat is that of a call just short of needing two.
	ctx, hangUp := context.WithCancel(b.Context())
	defer hangUp()
	client := rlsv3.NewRateLimitServiceClient(s.conn)
	for i := range seats * 5 / 4 {
		call := testenv.Call("d", fmt.Sprint("queue=", strings.Repeat("x", 7000), i/40))
		go func() { _, _ = client.ShouldRateLimit(ctx, call) }()
	}
	s.await(1, "tollgate_overflows_total", "held_answers")
	report(fmt.Sprint(s.metric("tollgate_held_answers"), " held calls"))

	large := testenv.Call("d", "k="+strings.Repeat("x", 100_000))
	largest := testenv.Call("d", "k="+strings.Repeat("x", 4_000_000))
	body := `{"domain": "d", "descriptors": [{"entries": [{"key": "k", "value": "` + strings.Repeat("x", 4_000_000) + `"}]}]}`
	stops := []func(){
		keepDoing(b, 200, func() { _, _ = s.try(large) }),
		keepDoing(b, 8, func() { _, _ = s.try(largest) }),
		keepDoing(b, 8, func() { send(b, http.MethodPost, "http://"+s.http+"/json", body) }),
	}
	s.await(s.metric("tollgate_calls_total")+2000, "tollgate_calls_total")
	for _, stop := range stops {
		stop()
	}
	report("large calls on both ports")

	b.ReportMetric(float64(s.peakMB()), "peak-MiB")
	if s.peakMB() > limit {
		b.Errorf("the peak is past the chart's limit of %d MiB", limit)
	}
}
