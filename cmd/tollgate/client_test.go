package main

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

func TestAHolderIsNotSentToAServerThatWouldResetEverything(t *testing.T) {
	// The first release ignores parameters that it does not know, and has no /v1/access.
	routes := http.NewServeMux()
	routes.HandleFunc("POST /v1/reset", func(http.ResponseWriter, *http.Request) { t.Error("the buckets were reset") })
	server := httptest.NewServer(routes)
	defer server.Close()
	output, ok := execute("reset", "d", "app=a", "--holder", "consumer", "--admin-addr", server.URL)
	if ok || !strings.Contains(output, "nothing was reset") || !strings.Contains(output, "earlier release") {
		t.Errorf("ok is %v after: %s", ok, output)
	}
}
