package test

import (
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestAThresholdIsSignedAndRetriedUntilAStopDeliversIt(t *testing.T) {
	t.Parallel()
	var attempts atomic.Int64
	headers := make(chan http.Header, 10)
	webhook := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		headers <- request.Header
		if attempts.Add(1) == 1 {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	}))
	defer webhook.Close()
	s := serve(t, ruleList(t, yearly("k", 10, "notify_at: 80%")), "--redis-url", testenv.StartRedis(t).URL(),
		"--notify-url", webhook.URL, "--notify-secret", "whsec_b2xkZXItb2xkZXItb2xkZXItb2xkZXIh")
	equal(t, "the calls admitted", s.count(8, "k=alice"), 8)
	s.stop()

	if len(headers) != 2 {
		t.Fatalf("there are %d attempts, want 2", len(headers))
	}
	first := <-headers
	second := <-headers
	equal(t, "the retry's id", second.Get("webhook-id"), first.Get("webhook-id"))
	contains(t, second.Get("webhook-signature"), "v1,")
}
