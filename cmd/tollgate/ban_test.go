package main

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"
)

func TestABanIsChosenByTheEntriesOfAllItsDescriptors(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if entries := r.URL.Query()["entry"]; r.Method == http.MethodGet && !slices.Equal(entries, []string{"app=a", "key=k", "user=u"}) {
			t.Errorf("it asked for the bans of %q", entries)
		}
		fmt.Fprint(w, `{"items": [{"id": "1"}]}`)
	}))
	defer server.Close()
	for _, verb := range []string{"list", "lift"} {
		if output, ok := execute("ban", verb, "d", "app=a,key=k", "user=u", "--admin-addr", server.URL); !ok {
			t.Errorf("%s: %s", verb, output)
		}
	}
}
