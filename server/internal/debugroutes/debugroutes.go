// Package debugroutes serves what envoyproxy/ratelimit has on its debug port, in the same
// formats. The routes ask for no token, so they leave out what could hold a password or a
// caller's descriptor values.
package debugroutes

import (
	"fmt"
	"io"
	"net/http"
	"net/http/pprof"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/observe/ratelimitstats"
)

// Add adds the routes to mux. rules returns those in force, or nil.
func Add(mux *http.ServeMux, rules func() *descriptors.Index, stats func() []ratelimitstats.Sample) {
	// pprof's cmdline is left out, since it could show a Redis password.
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	mux.HandleFunc("/rlconfig", plainText(func(w io.Writer) { writeRules(w, rules()) }))
	mux.HandleFunc("/stats", plainText(func(w io.Writer) { writeStats(w, stats()) }))
}

func plainText(write func(io.Writer)) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		write(w)
	}
}

func writeRules(w io.Writer, index *descriptors.Index) {
	if index == nil {
		return
	}
	for _, domain := range index.Rules.Domains {
		writeNodes(w, domain.Name, domain.Nodes)
	}
}

func writeNodes(w io.Writer, parent string, nodes []*config.Node) {
	for _, node := range nodes {
		name := parent + "." + node.Key
		// envoyproxy/ratelimit has an underscore where a selector has its sign, as in key=value.
		if signAndValue := strings.TrimPrefix(node.Selector(), node.Key); signAndValue != "" {
			name += "_" + signAndValue[1:]
		}
		for _, limit := range node.Limits {
			unit := strings.ToUpper(limit.Unit.String())
			if limit.Unlimited {
				unit = "UNKNOWN"
			}
			fmt.Fprintf(w, "%s: unit=%s requests_per_unit=%v, shadow_mode: %t, quota_mode: %t\n",
				name, unit, limit.Amount, node.Shadow, node.Quota)
		}
		writeNodes(w, name, node.Children)
	}
}

func writeStats(w io.Writer, samples []ratelimitstats.Sample) {
	slices.SortFunc(samples, func(a, b ratelimitstats.Sample) int { return strings.Compare(a.Name, b.Name) })
	for _, sample := range samples {
		// Rule statistics can name descriptor values, and anyone can read this port.
		if !strings.HasPrefix(sample.Name, "ratelimit.service.rate_limit.") {
			fmt.Fprintf(w, "%s: %d\n", sample.Name, sample.Value)
		}
	}
}
