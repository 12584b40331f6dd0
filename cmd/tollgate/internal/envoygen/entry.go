package envoygen

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/config"
)

// noValue stands in for an entry that a request lacks, so that all such requests share a bucket.
const noValue = "(none)"

// fallbackOf returns what to send for a request that lacks an entry, or "" for nothing.
func fallbackOf(entry *config.Entry, u use) string {
	if entry.Missing == "" && !entry.Optional && u == identifies {
		return noValue
	}
	return entry.Missing
}

// everyRequestHas lists the attributes that an expression can read without fail.
var everyRequestHas = []string{"request.url_path", "request.path", "request.method", "request.host", "request.scheme"}

func isAlwaysThere(entry *config.Entry) bool {
	switch entry.Origin.Kind {
	case "value", "address":
		return true
	case "expr":
		return slices.Contains(everyRequestHas, entry.Origin.Text)
	}
	return false
}

// An entryReader makes the actions of one call.
type entryReader struct {
	*builder
	call   *call
	script entryScript
	// computed holds the items of a set_filter_state filter.
	computed List
}

// readEntries adds the filters that a call's entries need, and returns their actions.
func (b *builder) readEntries(c *call) entryActions {
	r := &entryReader{builder: b, call: c, script: entryScript{namespace: "tollgate.entries." + c.domain.Name}}
	actions := entryActions{}
	for _, key := range c.keys() {
		if entry := c.domain.Entries[key]; entry != nil {
			actions[key] = r.action(key, entry)
		}
	}
	if r.script.lines != nil {
		b.addFilter(Filter{
			Name:    r.script.namespace,
			Comment: "Reads the entries that Envoy's own actions cannot give as exact text.",
			Config:  luaFilter(r.script.String()),
			Stage:   c.readStage,
		})
	}
	if r.computed != nil {
		b.addFilter(Filter{
			Name:    "tollgate.expressions." + c.domain.Name,
			Comment: "Works out expressions ahead, since a descriptor whose expression failed would be dropped.",
			Config:  Typed("envoy.extensions.filters.http.set_filter_state.v3.Config", Set("on_request_headers", r.computed)),
			Stage:   c.readStage,
		})
	}
	return actions
}

func (r *entryReader) action(key string, entry *config.Entry) Map {
	text := entry.Origin.Text
	fallback := fallbackOf(entry, r.call.uses[key])
	switch entry.Origin.Kind {
	case "value":
		return valueAction(key, text)
	case "header":
		return headerAction(key, headerOf(entry), fallback)
	case "paths":
		return pathsAction(key, entry.Paths, fallback)
	case "expr":
		return r.expressionAction(key, entry, fallback)
	case "address":
		return r.addressAction(key, entry)
	case "body":
		return metadataAction(key, r.bodyEntry(r.call, key, text), fallback)
	case "query":
		return metadataAction(key, r.script.readQuery(key, text), fallback)
	case "jwt_claim":
		return metadataAction(key, r.readClaim(key, text), fallback)
	default:
		steps := strings.Split(text, ":")
		return metadataAction(key, r.script.readMetadata(key, steps[0], steps[1:]), fallback)
	}
}

func valueAction(key, value string) Map {
	if strings.Contains(value, "%") {
		// Later Envoys can take the value of a generic_key for a format string.
		return exprAction(key, celText(value))
	}
	return fixedAction(key, value)
}

// headerOf returns the name under which Envoy has an entry's header.
func headerOf(entry *config.Entry) string {
	name := strings.ToLower(entry.Origin.Text)
	if name == "host" {
		return ":authority"
	}
	return name
}

func headerAction(key, header, fallback string) Map {
	if fallback == "" {
		return Map{Set("request_headers", Map{Set("header_name", Text(header)), Set("descriptor_key", Text(key))})}
	}
	value := "request.headers[" + celText(header) + "]"
	return exprAction(key, fmt.Sprintf("%s in request.headers && %s != ''\n? %s : %s", celText(header), value, value, celText(fallback)))
}

func pathsAction(key string, paths []config.PathValue, fallback string) Map {
	var lines []string
	for _, path := range paths {
		test := "request.url_path == " + celText(path.Pattern)
		if prefix, isPrefix := strings.CutSuffix(path.Pattern, "*"); isPrefix {
			test = "request.url_path.startsWith(" + celText(prefix) + ")"
		}
		lines = append(lines, test+" ? "+celText(path.Value)+" :")
	}
	otherwise := celText(fallback)
	if fallback == "" {
		otherwise = "{}['none'] // This fails, so other paths send no such descriptor."
	}
	return exprAction(key, strings.Join(append(lines, otherwise), "\n"))
}

// endsFormat finds what Envoy would take for the end of %CEL()%.
var endsFormat = regexp.MustCompile(`\)(:\d+)?%`)

// expressionAction sends the user's own expression. CEL cannot catch a failure, so one that
// needs a fallback is worked out by an earlier filter, which leaves empty text if it fails.
func (r *entryReader) expressionAction(key string, entry *config.Entry, fallback string) Map {
	expression := strings.TrimSpace(entry.Origin.Text)
	needsFallback := fallback != "" && !isAlwaysThere(entry)
	if needsFallback {
		expression = strings.ReplaceAll(expression, "\n", " ")
	}
	if _, fault := parseCEL(expression); fault != "" {
		r.faultf("domain %q: the expr of the entry %q is not CEL: %s", r.call.domain.Name, key, fault)
	}
	if !needsFallback {
		return exprAction(key, expression)
	}
	if endsFormat.MatchString(expression) {
		r.faultf(`domain %q: Envoy cannot read ")%%" in the expr of the entry %q. Put a space before the %%, or write \x25 in a string.`,
			r.call.domain.Name, key)
	}

	name := r.script.namespace + "." + key
	r.computed = append(r.computed, Map{
		Set("object_key", Text(name)),
		Set("factory_key", Text("envoy.string")),
		Set("format_string", Map{
			Set("text_format_source", Map{Set("inline_string", Text("%CEL("+expression+")%"))}),
			Set("omit_empty_values", Bool(true)),
		}),
	})
	value := "filter_state[" + celText(name) + "]"
	return exprAction(key, fmt.Sprintf("size(%s) > 0\n? %s : %s", value, value, celText(fallback)))
}

// addressAction uses Envoy's own actions where it can, but each of those has a fixed key.
func (r *entryReader) addressAction(key string, entry *config.Entry) Map {
	const wholeAddress = 128
	r.ReadsAddress = true
	bits := entry.V6Prefix
	if bits == 0 {
		bits = wholeAddress
	}
	switch {
	case key == "remote_address" && bits == wholeAddress:
		return Map{Set(key, Map{})}
	case key == "masked_remote_address":
		return Map{Set(key, Map{Set("v4_prefix_mask_len", Int(32)), Set("v6_prefix_mask_len", Int(bits))})}
	}
	return metadataAction(key, r.script.readAddress(key, bits), fallbackOf(entry, r.call.uses[key]))
}

// readClaim takes a claim from where jwt_authn leaves those of a token that it has verified.
func (r *entryReader) readClaim(key, claim string) metadataKey {
	r.ReadsClaims = true
	if r.call.readStage == ReadEarly {
		r.faultf("domain %q comes before authentication, where no JWT has been verified, so its entry %q cannot be a jwt_claim. "+
			"Give the limits that count wrong keys a domain of their own.", r.call.domain.Name, key)
	}
	// A dot may be part of a name, as in https://example.com/tier, or lead into an object.
	payload := r.Options.JWT.Payload
	paths := [][]string{{payload, claim}}
	if strings.Contains(claim, ".") {
		paths = append(paths, append([]string{payload}, strings.Split(claim, ".")...))
	}
	return r.script.readMetadata(key, jwtFilter, paths...)
}

// readsPath reports whether an entry may depend on the request's path.
func readsPath(entry *config.Entry) bool {
	switch entry.Origin.Kind {
	case "paths":
		return true
	case "expr", "header":
		return strings.Contains(entry.Origin.Text, "path")
	}
	return false
}
