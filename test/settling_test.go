package test

import (
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// A scriptedGateway is a generated Envoy before an upstream that answers each user as a test says.
type scriptedGateway struct {
	t       *testing.T
	service *service
	url     string
	// answers holds an http.HandlerFunc for each user.
	answers sync.Map
	users   int
}

func startScriptedGateway(t *testing.T, rules string) *scriptedGateway {
	t.Helper()
	path, listen := rulesFile(t, rules), testenv.FreeAddr(t)
	g := &scriptedGateway{t: t, service: serve(t, path), url: "http://" + listen}
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		answer, _ := g.answers.Load(r.Header.Get("x-user"))
		answer.(http.HandlerFunc)(w, r)
	}))
	t.Cleanup(upstream.Close)

	// A busy test machine must not look like an outage of the service, hence the timeout.
	generate := exec.Command(binary(t, "tollgate", false), "envoy", "--rules", path, "--envoy-version", testenv.EnvoyVersion(t),
		"--service", g.service.grpc, "--upstream", upstream.Listener.Addr().String(), "--listen", listen, "--service-timeout", "20s")
	var complaints strings.Builder
	generate.Stderr = &complaints
	config, err := generate.Output()
	if err != nil {
		t.Fatalf("tollgate envoy: %v: %s", err, &complaints)
	}
	file := testenv.WriteFile(t, filepath.Join(t.TempDir(), "envoy.yaml"), string(config))
	envoy := testenv.Start(t, exec.Command(testenv.Envoy(t), "-c", file, "--concurrency", "1", "--disable-hot-restart"))
	testenv.Eventually(t, "Envoy starts", func() bool { return envoy.Exited() || strings.Contains(envoy.Output(), "starting workers") })
	envoy.AwaitListening(t, listen)
	t.Cleanup(func() {
		if output := envoy.Output(); strings.Contains(output, "[error][lua]") {
			t.Errorf("the script failed:\n%s", output)
		}
	})
	return g
}

// newUser returns a user whom the upstream answers in some way.
func (g *scriptedGateway) newUser(answer http.HandlerFunc) string {
	g.users++
	user := "user" + strconv.Itoa(g.users)
	g.answers.Store(user, answer)
	return user
}

func (g *scriptedGateway) post(user, path, body string, headers ...string) reply {
	return send(g.t, http.MethodPost, g.url+path, body, append(headers, "x-user", user)...)
}

// hangUpAfter reads the start of a response that has not ended, and leaves.
func (g *scriptedGateway) hangUpAfter(user, start string) {
	g.t.Helper()
	request, err := http.NewRequestWithContext(g.t.Context(), http.MethodPost, g.url, strings.NewReader("{}"))
	testenv.Must(g.t, err)
	request.Header.Set("x-user", user)
	response, err := httpClient.Do(request)
	testenv.Must(g.t, err)
	defer response.Body.Close()
	got := make([]byte, len(start))
	_, err = io.ReadFull(response.Body, got)
	testenv.Must(g.t, err)
	equal(g.t, "the start of the response", string(got), start)
}

// settled returns once the service has had both of the calls that an admitted request makes.
func (g *scriptedGateway) settled(request func()) {
	g.t.Helper()
	before := g.service.metric("tollgate_calls_total")
	request()
	g.service.await(before+2, "tollgate_calls_total")
}

// bill returns what a user's one call is billed on some meters, such as "30" or "7, 900 unsettled".
func (g *scriptedGateway) bill(user string, meters ...string) string {
	g.t.Helper()
	var history adminapi.History
	answer := g.service.api(http.MethodGet, "domains/d/consumers/"+user+"/history", "")
	testenv.Must(g.t, json.Unmarshal([]byte(answer.body), &history))
	var amounts []string
	for _, meter := range meters {
		amount := "0"
		for _, period := range history.Items {
			if units := period.Units[meter]; units != "" && units != "0" {
				amount = units.String()
			}
			if calls := period.Unsettled[meter]; calls != "" && calls != "0" {
				amount += " unsettled"
			}
		}
		amounts = append(amounts, amount)
	}
	return strings.Join(amounts, ", ")
}

// answering sends pieces one by one, compressed if the request allows it.
func answering(status int, contentType string, pieces ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		w.Header().Set("content-type", contentType)
		out := io.Writer(w)
		if strings.Contains(r.Header.Get("accept-encoding"), "gzip") {
			w.Header().Set("content-encoding", "gzip")
			compressor := gzip.NewWriter(w)
			defer compressor.Close()
			out = compressor
		}
		w.WriteHeader(status)
		for _, piece := range pieces {
			_, _ = io.WriteString(out, piece)
			w.(http.Flusher).Flush()
		}
	}
}

func sse(data ...string) (stream string) {
	for _, event := range data {
		stream += "data: " + event + "\n\n"
	}
	return stream
}

func byteByByte(text string) []string { return strings.Split(text, "") }

const (
	jsonType   = "application/json; charset=utf-8"
	streamType = "text/event-stream; charset=utf-8"

	chatText  = `{"choices":[{"delta":{"content":"say \"usage\":{\"prompt_tokens\":0} \\"}}],"usage":null}`
	chatUsage = `{"choices":[],"usage":{"prompt_tokens":1000,"completion_tokens":2000,"total_tokens":3000}}`

	messageStart = "event: message_start\n" +
		`data: {"type":"message_start","message":{"usage":{"input_tokens":1000,"cache_read_input_tokens":4000,"output_tokens":1}}}` + "\n\n"
	messageEnd = "event: message_delta\n" +
		`data: {"type":"message_delta","usage":{"input_tokens":null,"output_tokens":2000}}` + "\n\n" +
		"event: message_stop\n" + `data: {"type":"message_stop"}` + "\n\n"

	// modelRules read the amounts of all three APIs.
	modelRules = `entries: {user: {header: x-user}}
meters:
  input: {default: 300, settle: {body: [usage.prompt_tokens, usage.input_tokens, usage.cache_read_input_tokens]}}
  output: {default: 500, settle: {body: [usage.completion_tokens, usage.output_tokens], otherwise: 900}}
  usd: {prices: [{per: 1000000, of: {input: 2.50, output: 10}}]}
plans: {p: [{name: budget, unit: year, requests_per_unit: 1000000, meter: usd}]}
descriptors: [{key: user, plan: {by: user, default: p, history: true}}]
`
	noAmounts = "300 unsettled, 900 unsettled"
)

func TestEnvoySettlesFromBodies(t *testing.T) {
	t.Parallel()
	testenv.OnEnvoysFrom(t, testenv.OldestEnvoy, func(t *testing.T) {
		g := startScriptedGateway(t, modelRules)
		checkWholeResponses(g)
		checkResponsesCutShort(g)
		checkAskingForUsage(g)
	})
}

func checkWholeResponses(g *scriptedGateway) {
	large := strings.Repeat(`a \"b\" \\`, 400_000)
	chat := sse(chatText, chatUsage, "[DONE]")
	responses := sse(`{"type":"response.created","response":{"usage":null}}`,
		`{"type":"response.completed","response":{"output":"`+large+`","usage":{"input_tokens":1000,"output_tokens":2000}}}`)
	for name, c := range map[string]struct {
		status      int
		contentType string
		pieces      []string
		want        string
	}{
		"JSON":               {200, jsonType, []string{chatUsage}, "1000, 2000"},
		"JSON, byte by byte": {200, "Application/JSON", byteByByte(`{"a":[1,"\\\"",{}], "us\u0061ge" : {"input_tokens":1000,"output_tokens":2e3}}`), "1000, 2000"},
		"4 MB of JSON":       {200, jsonType, []string{`{"text":"` + large + `",` + chatUsage[1:]}, "1000, 2000"},
		"odd amounts":        {200, jsonType, []string{`{"usage":{"input_tokens":1234567.891234,"output_tokens":"5000000001"}}`}, "1234567.891234, 5000000001"},
		"a negative part":    {200, jsonType, []string{`{"usage":{"prompt_tokens":9,"input_tokens":-8,"output_tokens":0}}`}, "300 unsettled, 0"},
		"an echo in JSON":    {200, jsonType, []string{`{"metadata":` + chatUsage + `,"message":` + chatUsage + `,"usage.input_tokens":0}`}, noAmounts},
		"an echo as text":    {200, "text/plain", []string{chatUsage}, noAmounts},
		"half of some JSON":  {200, jsonType, []string{`{"usage":{"input_tokens":1,"output_tokens":2`}, noAmounts},

		"a chat":                     {200, streamType, []string{chat}, "1000, 2000"},
		"a chat, byte by byte":       {200, streamType, byteByByte(strings.ReplaceAll(": ping\n\n"+chat, "\n", "\r\n")), "1000, 2000"},
		"a chat with no last event":  {200, streamType, []string{`data:{"usage":{"prompt_tokens":1000,` + "\n" + `data:"completion_tokens":2000}}`}, "1000, 2000"},
		"a chat with no usage":       {200, streamType, []string{sse(chatText, "[DONE]")}, noAmounts},
		"OpenAI's Responses":         {200, streamType, []string{responses}, "1000, 2000"},
		"Anthropic's messages":       {200, streamType, []string{messageStart, messageEnd}, "5000, 2000"},
		"a message that fails early": {200, streamType, []string{messageStart, sse(`{"type":"error"}`)}, "5000 unsettled, 900 unsettled"},

		"an error":            {500, jsonType, []string{`{"error":{}}`}, "0, 0"},
		"a refusal":           {429, "text/html", []string{"<p>Later"}, "0, 0"},
		"an error with usage": {400, jsonType, []string{chatUsage}, "1000, 2000"},
	} {
		user := g.newUser(answering(c.status, c.contentType, c.pieces...))
		g.settled(func() {
			r := g.post(user, "/", "{}", "accept-encoding", "gzip, br, zstd")
			equal(g.t, name+": the status", r.status, c.status)
			equal(g.t, name+": the body being whole", r.body == strings.Join(c.pieces, ""), true)
		})
		equal(g.t, name+": the bill", g.bill(user, "input", "output"), c.want)
		if c.want == "1000, 2000" {
			equal(g.t, name+": the price", g.bill(user, "usd"), "0.0225")
		}
	}

	user := g.newUser(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	g.settled(func() { equal(g.t, "the status of Envoy's own reply", g.post(user, "/", "{}").status, 503) })
	equal(g.t, "the bill for Envoy's own reply", g.bill(user, "input", "output", "usd"), "0, 0, 0")
}

// The upstream never ends these responses, so they also show that nothing is buffered.
func checkResponsesCutShort(g *scriptedGateway) {
	for name, c := range map[string]struct{ contentType, start, want string }{
		"a chat":                 {streamType, sse(chatText), noAmounts},
		"running totals":         {streamType, sse(`{"choices":[{}],"usage":{"prompt_tokens":7,"completion_tokens":950}}`), "300 unsettled, 950 unsettled"},
		"a message":              {streamType, messageStart, "5000 unsettled, 900 unsettled"},
		"JSON":                   {jsonType, `{"text":"so far`, noAmounts},
		"a chat, at its end":     {streamType, sse(chatText, chatUsage, "[DONE]"), "1000, 2000"},
		"a message, at its end":  {streamType, messageStart + messageEnd, "5000, 2000"},
		"JSON, at its last byte": {jsonType, chatUsage, "1000, 2000"},
	} {
		user := g.newUser(func(w http.ResponseWriter, r *http.Request) {
			answering(200, c.contentType, c.start)(w, r)
			<-r.Context().Done()
		})
		g.settled(func() { g.hangUpAfter(user, c.start) })
		equal(g.t, "the bill for hanging up on "+name, g.bill(user, "input", "output"), c.want)
	}
}

func checkAskingForUsage(g *scriptedGateway) {
	const chats = "/v1/chat/completions"
	prompt := `"prompt":"` + strings.Repeat("x", 2<<20) + `"`
	for _, c := range []struct{ path, sent, wantChanged string }{
		{chats, `{"stream":true}`, `{"stream_options":{"include_usage":true},"stream":true}`},
		{chats + "?v=1", ` {` + prompt + `,"stream":true}`, ` {"stream_options":{"include_usage":true},` + prompt + `,"stream":true}`},
		{chats, `{"stream":true,"stream_options":null}`, `{"stream":true,"stream_options":{"include_usage":true}}`},
		{chats, `{"stream":true,"stream_options":{ }}`, `{"stream":true,"stream_options":{"include_usage":true }}`},
		{chats, `{"stream":true,"stream_options":{"a":1}}`, `{"stream":true,"stream_options":{"include_usage":true,"a":1}}`},
		{chats, `{"stream":true,"stream_options":{"include_usage":false}}`, `{"stream":true,"stream_options":{"include_usage":true}}`},
		{chats, `{"stream":true,"stream_options":{"include_usage":true}}`, ""},
		{chats + ";a", `{"stream":1}`, `{"stream_options":{"include_usage":true},"stream":1}`},
		{"/v1/chat%2Fcompletions", `{"stream":"true","stream_options":{"include_usage":0}}`, `{"stream":"true","stream_options":{"include_usage":true}}`},
		{chats, `{"stream":false,"tools":{"stream":true}}`, ""},
		{chats, `not JSON`, ""},
		{"/v1/messages", `{"stream":true,` + prompt + `}`, ""},
		{"/v1/responses", `{"stream":true}`, ""},
	} {
		name := fmt.Sprintf("%s %.60s", c.path, c.sent)
		// The last event has no blank line after it, and still must not be held back.
		stream := sse(chatText, chatUsage) + "data: [DONE]\n"
		wantRequest, wantStream := c.sent, stream
		if c.wantChanged != "" {
			wantRequest = c.wantChanged
			wantStream = sse(chatText) + "data: [DONE]\n"
		}
		user := g.newUser(func(w http.ResponseWriter, r *http.Request) {
			if got, _ := io.ReadAll(r.Body); string(got) != wantRequest {
				g.t.Errorf("%s: the upstream got %.100s", name, got)
			}
			answering(200, streamType, byteByByte(stream)...)(w, r)
		})
		g.settled(func() { equal(g.t, name+": the stream", g.post(user, c.path, c.sent).body, wantStream) })
		equal(g.t, name+": the bill", g.bill(user, "input", "output"), "1000, 2000")
	}

	// Other requests are not held, so they may be of any size.
	user := g.newUser(answering(200, jsonType, chatUsage))
	equal(g.t, "the status of a large upload", g.post(user, "/v1/files", strings.Repeat("x", 33<<20)).status, 200)
}

func TestEnvoySettlesFromHeadersMetadataAndExpressions(t *testing.T) {
	t.Parallel()
	const rules = `entries: {user: {header: x-user}}
meters:
  header: {default: 5, settle: {header: X-Cost}}
  metadata: {default: 5, settle: {metadata: "tollgate.headers:x-cost"}}
  doubled: {default: 5, settle: {expr: "'x-cost' in response.headers ? double(response.headers['x-cost']) * 2.0 : 1.0"}}
  bytes: {default: 5, settle: {expr: response.size}}
plans:
  p:
    - {name: a, unit: year, requests_per_unit: 99, meter: header}
    - {name: b, unit: year, requests_per_unit: 99, meter: metadata}
    - {name: c, unit: year, requests_per_unit: 99, meter: doubled}
    - {name: d, unit: year, requests_per_unit: 99, meter: bytes}
descriptors: [{key: user, plan: {by: user, default: p, history: true}}]
`
	testenv.OnEnvoysFrom(t, testenv.OldestEnvoy, func(t *testing.T) {
		g := startScriptedGateway(t, rules)
		for _, c := range []struct {
			status     int
			cost, want string
		}{
			{200, "1234567.891234", "1234567.891234, 1234567.891234, 2469135.782468, 4"},
			{200, "5000000001", "5000000001, 5000000001, 10000000002, 4"},
			{200, "0.000004", "0.000004, 0.000004, 0.000008, 4"},
			{200, "", "5 unsettled, 5 unsettled, 1, 4"},
			{200, "-0.5", "5 unsettled, 5 unsettled, 5 unsettled, 4"},
			{200, "many", "5 unsettled, 5 unsettled, 5 unsettled, 4"},
			{502, "", "0, 0, 0, 0"},
			{404, "7", "7, 0, 0, 0"},
		} {
			user := g.newUser(func(w http.ResponseWriter, _ *http.Request) {
				if c.cost != "" {
					w.Header().Set("x-cost", c.cost)
				}
				w.WriteHeader(c.status)
				_, _ = io.WriteString(w, "four")
			})
			// The client's header of the same name counts for nothing.
			g.settled(func() { g.post(user, "/", "", "x-cost", "0") })
			equal(t, fmt.Sprintf("the bill for %d and %q", c.status, c.cost), g.bill(user, "header", "metadata", "doubled", "bytes"), c.want)
		}
	})
}

func TestEnvoyChargesARuleThatReportsEvenWithNoAmount(t *testing.T) {
	t.Parallel()
	const rules = `entries: {user: {header: x-user}}
meters: {tokens: {settle: {body: usage.total_tokens, otherwise: 900}}}
plans: {p: [{name: budget, unit: year, requests_per_unit: 100000, meter: tokens}]}
descriptors: [{key: user, reports: tokens, plan: {by: user, default: p, history: true}}]
`
	testenv.OnEnvoysFrom(t, testenv.OldestEnvoy, func(t *testing.T) {
		g := startScriptedGateway(t, rules)
		for want, answer := range map[string]http.HandlerFunc{
			"3000":       answering(200, streamType, sse(chatUsage)),
			"900":        answering(200, streamType, sse(chatText)),
			"2":          answering(200, jsonType, `{"usage":{"total_tokens":1.25}}`),
			"1000000000": answering(200, jsonType, `{"usage":{"total_tokens":5e9}}`),
			"0":          answering(500, jsonType, `{}`),
		} {
			user := g.newUser(answer)
			g.settled(func() { g.post(user, "/", "{}") })
			equal(t, "the bill", g.bill(user, "tokens"), want)
		}
	})
}
