package envoygen

import (
	"strings"
	"time"
)

// mostCalls is a circuit breaker that held calls do not reach. Each replica bounds those itself,
// with --max-held, and then denies only the calls that would have to wait.
const mostCalls = 1_000_000

// addSettings fills in all of the Proxy that is not a filter.
func (b *builder) addSettings(calls []*call) {
	var wait time.Duration
	for _, c := range calls {
		wait += c.longestWait()
	}
	b.Manager = append(b.Manager,
		Set("use_remote_address", Bool(true)).Why(b.addressNote()),
		Set("xff_num_trusted_hops", Int(b.Options.TrustedHops)),
		Set("normalize_path", Bool(true)).Why("One spelling for each path, so that //a, /b/../a and /%61 all count as /a."),
		Set("merge_slashes", Bool(true)),
		escapedSlashes(calls),
		Set("stream_idle_timeout", Duration(wait+b.Options.UpstreamTimeout)).Why("A request ends after this much silence."),
		Set("early_header_mutation_extensions", List{headerCleaning(calls)}),
	)
	b.Route = append(b.Route,
		Set("timeout", Duration(0)).Why("The default of 15s would cut off slow answers and streams."))
	if !b.Options.ServiceSendsHeaders {
		b.Host = append(b.Host,
			Set("response_headers_to_remove", Texts("x-ratelimit-limit", "x-ratelimit-remaining", "x-ratelimit-reset")).
				Why("The upstream's own would stand beside those of these limits."))
	}
	if wait > 0 {
		b.MaxCalls = mostCalls
		thresholds := Map{Set("max_requests", Int(mostCalls)), Set("max_pending_requests", Int(mostCalls)), mostRetries()}
		b.Service = append(b.Service, Set("circuit_breakers", Map{Set("thresholds", List{thresholds})}).
			Why("At the default of 1,024, one caller's held calls would fail everyone's."))
	}
}

func (b *builder) addressNote() string {
	if b.Options.TrustedHops == 0 {
		return "The client's address is the connection's, whatever X-Forwarded-For says."
	}
	return "The client's address is what the trusted proxies added to X-Forwarded-For."
}

// escapedSlashes keeps /a%2Fb from passing for another path than /a/b. Some APIs need the two
// apart, so it does that only if the rules look at paths.
func escapedSlashes(calls []*call) Field {
	for _, c := range calls {
		for key := range c.uses {
			if entry := c.domain.Entries[key]; entry != nil && readsPath(entry) {
				return Set("path_with_escaped_slashes_action", Text("UNESCAPE_AND_FORWARD"))
			}
		}
	}
	return Field{}
}

// headerCleaning returns the extension that corrects a request's headers before anything reads them.
func headerCleaning(calls []*call) Map {
	ours := Map{Set("key_matcher", Map{Set("prefix", Text("x-tollgate-"))})}
	mutations := List{Noted{"Only Tollgate may send these to the upstream.", Map{Set("remove_on_match", ours)}}}
	note := "Of a repeated header only the first is kept, so the upstream sees what was counted."
	for _, header := range entryHeaders(calls) {
		mutations = append(mutations, Noted{note, Map{Set("append", Map{
			Set("header", Map{Set("key", Text(header)), Set("value", Text("%REQ("+header+")%"))}),
			Set("append_action", Text("OVERWRITE_IF_EXISTS")),
			Set("keep_empty_value", Bool(true)),
		})}})
		note = ""
	}
	return Map{
		Set("name", Text("envoy.http.early_header_mutation.header_mutation")),
		Set("typed_config", Typed("envoy.extensions.http.early_header_mutation.header_mutation.v3.HeaderMutation",
			Set("mutations", mutations))),
	}
}

// entryHeaders returns the headers that entries are read from, and that a client could repeat.
func entryHeaders(calls []*call) (headers []string) {
	for _, c := range calls {
		for _, key := range c.keys() {
			entry := c.domain.Entries[key]
			if entry == nil || entry.Origin.Kind != "header" {
				continue
			}
			if header := headerOf(entry); !strings.HasPrefix(header, ":") {
				headers = appendNew(headers, header)
			}
		}
	}
	return headers
}
