package envoygen

import (
	_ "embed" // for the parts of the script
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Bodies are read by one Lua filter, and not by the filters that Envoy has for the purpose.
// json_to_metadata buffers a response, so a large one becomes a 500, and it picks one of a
// request's repeated keys in silence. sse_to_metadata cannot tell a stream that was cut short
// from a whole one, and neither Envoy before 1.38 nor Istio's proxy has it.
var (
	//go:embed lua/body_json.lua
	jsonScript string
	//go:embed lua/body_entries.lua
	entriesScript string
	//go:embed lua/body_ask.lua
	askScript string
	//go:embed lua/body_amounts.lua
	amountsScript string
)

// The namespaces of dynamic metadata in which the script leaves what it has read, as text.
const (
	bodyEntriesNamespace = "tollgate.body"
	bodyAmountsNamespace = "tollgate.amounts"
	// bodyFloorsNamespace has what a stream has stated so far, under the keys of the amounts.
	bodyFloorsNamespace = "tollgate.at_least"
)

// largestRequest is the most that Envoy holds of a request that it has to read.
const largestRequest = 32 << 20

// bodyState is what the calls need of bodies and of response headers.
type bodyState struct {
	// fields holds the paths that are read from requests, each with whether it is optional.
	fields map[string]bool
	// readStage is the earliest stage that needs any of fields.
	readStage Stage
	// amounts holds the paths to add up from responses, by the key under which the sum is left.
	amounts map[string][]string
	// headers are the response headers that are copied to metadata.
	headers []string
}

// bodyEntry has a field of a JSON request read at c.readStage, and returns where its text will be.
func (b *builder) bodyEntry(c *call, key, path string) metadataKey {
	state := &b.bodies
	if state.fields == nil {
		state.fields = map[string]bool{}
		state.readStage = c.readStage
	}
	state.readStage = min(state.readStage, c.readStage)

	// Several entries may read one field, which is optional only if they all are.
	optional, seen := state.fields[path]
	state.fields[path] = c.domain.Entries[key].Optional && (optional || !seen)
	return metadataKey{bodyEntriesNamespace, []string{path}}
}

// bodyAmount has some fields of a response added up, and returns where the sum will be.
func (b *builder) bodyAmount(paths []string) metadataKey {
	if b.bodies.amounts == nil {
		b.bodies.amounts = map[string][]string{}
	}
	key := strings.Join(paths, " + ")
	b.bodies.amounts[key] = paths
	return metadataKey{bodyAmountsNamespace, []string{key}}
}

// addBodyFilters adds the filters that read bodies and amounts, once every call has said what it needs.
func (b *builder) addBodyFilters() {
	b.addHeaderFilter()

	state := &b.bodies
	stage := Measure
	switch {
	case len(state.fields) > 0:
		stage = state.readStage
		b.addBufferFilter(stage, headerMatches("upgrade", ".+"))
	case state.asksForUsage():
		// The script reads these requests and no others, so uploads and gRPC still stream.
		completions := headerMatches(":path", `[^?]*/completions/?(\?.*)?`)
		b.addBufferFilter(stage, Map{Set("not_matcher", completions)})
	case len(state.amounts) == 0:
		return
	}
	b.addFilter(Filter{
		Name:    "tollgate.bodies",
		Comment: "Reads the fields that the rules name out of JSON and event streams. Only the script's first lines depend on the rules.",
		Stage:   stage,
		// The script changes headers that no route should depend on.
		Config: append(luaFilter(state.script()), Set("clear_route_cache", Bool(false))),
	})
}

// addBufferFilter lets requests be larger than the 1 MiB that a filter may otherwise wait for.
// It leaves alone those that match a predicate.
func (b *builder) addBufferFilter(stage Stage, except Map) {
	buffer := Typed("envoy.extensions.filters.http.buffer.v3.Buffer", Set("max_request_bytes", Int(largestRequest)))
	skip := namedConfig("skip", Typed("envoy.extensions.filters.common.matcher.action.v3.SkipFilter"))
	matcher := Map{Set("predicate", except), Set("on_match", Map{Set("action", skip)})}
	b.addFilter(Filter{
		Name:    "tollgate.buffer",
		Comment: fmt.Sprintf("A request whose body is read may have %d MiB. A larger one gets 413.", largestRequest>>20),
		Stage:   stage,
		Config: Typed("envoy.extensions.common.matching.v3.ExtensionWithMatcher",
			Set("extension_config", namedConfig("envoy.filters.http.buffer", buffer)),
			Set("xds_matcher", Map{Set("matcher_list", Map{Set("matchers", List{matcher})})}),
		),
	})
}

// headerMatches returns the predicate that the whole of a request header matches a pattern.
func headerMatches(name, pattern string) Map {
	input := Typed("envoy.type.matcher.v3.HttpRequestHeaderMatchInput", Set("header_name", Text(name)))
	regex := Map{Set("google_re2", Map{}), Set("regex", Text(pattern))}
	return Map{Set("single_predicate", Map{
		Set("input", namedConfig("header", input)),
		Set("value_match", Map{Set("safe_regex", regex)}),
	})}
}

func namedConfig(name string, typed Map) Map {
	return Map{Set("name", Text(name)), Set("typed_config", typed)}
}

// asksForUsage reports whether any amount is under usage, where OpenAI's completions state theirs.
func (s *bodyState) asksForUsage() bool {
	for _, paths := range s.amounts {
		for _, path := range paths {
			if strings.HasPrefix(path, "usage.") {
				return true
			}
		}
	}
	return false
}

// script returns the settings, and those parts of the script that they need.
func (s *bodyState) script() string {
	var settings, onRequest string
	parts := []string{jsonScript}
	if len(s.fields) > 0 {
		settings += s.entrySettings()
		parts = append(parts, entriesScript)
		onRequest += "  local body, scanner = read_entries(handle)\n"
	}
	if len(s.amounts) > 0 {
		settings += s.amountSettings()
		parts = append(parts, amountsScript)
		onRequest += "  -- A compressed response could not be read.\n"
		onRequest += `  handle:headers():replace("accept-encoding", "identity")` + "\n"
	}
	if s.asksForUsage() {
		settings += "-- Make this false for an upstream that refuses stream_options.\nlocal ASK_FOR_USAGE = true\n"
		parts = append(parts, askScript)
		if len(s.fields) > 0 {
			onRequest += "  ask_for_usage(handle, body, scanner)\n"
		} else {
			onRequest += "  ask_for_usage(handle)\n"
		}
	}
	return settings + "\n" + strings.Join(parts, "\n") + "\nfunction envoy_on_request(handle)\n" + onRequest + "end\n"
}

func (s *bodyState) entrySettings() string {
	var out strings.Builder
	out.WriteString("local ENTRIES = {\n")
	for _, path := range slices.Sorted(maps.Keys(s.fields)) {
		fmt.Fprintf(&out, "  {path = %s, optional = %t},\n", luaText(path), s.fields[path])
	}
	return out.String() + "}\n"
}

func (s *bodyState) amountSettings() string {
	var out strings.Builder
	out.WriteString("local AMOUNTS = {\n")
	for _, key := range slices.Sorted(maps.Keys(s.amounts)) {
		var paths []string
		for _, path := range s.amounts[key] {
			paths = append(paths, luaText(path))
		}
		fmt.Fprintf(&out, "  [%s] = {%s},\n", luaText(key), strings.Join(paths, ", "))
	}
	return out.String() + "}\n"
}
