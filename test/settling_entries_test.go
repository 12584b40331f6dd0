package test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// bodyEntryRules bill a request by its model and its max_tokens. MODEL is the rest of the model's entry.
const bodyEntryRules = `entries:
  user: {header: x-user}
  model: {body: model, MODEL}
  most: {body: options.max_tokens, optional: true}
meters:
  price:
    default: 1
    weights: [{match: {model: big}, weight: 100}, {match: {model: "é€😀"}, weight: 7}, {match: {model: none}, weight: 2}]
  most: {default: 1, weights: [{match: {most: "*"}, expr: "int(entries.most)"}]}
  output: {default: 500, settle: {body: usage.completion_tokens}}
plans:
  p:
    - {name: a, unit: year, requests_per_unit: 1000, meter: price}
    - {name: b, unit: year, requests_per_unit: 100000000, meter: most}
    - {name: c, unit: year, requests_per_unit: 100000, meter: output}
descriptors: [{key: user, plan: {by: user, default: p, history: true}}]
`

// A bodyCase is a request, with its bill or the status and the start of its refusal.
type bodyCase struct {
	body    string
	headers []string
	want    string
}

func checkBodies(g *scriptedGateway, cases []bodyCase) {
	for _, c := range cases {
		user := g.newUser(answering(200, jsonType, chatUsage))
		before := g.service.metric("tollgate_calls_total")
		r := g.post(user, "/v1/chat/completions", c.body, c.headers...)
		got := fmt.Sprint(r.status, " ", r.body)
		if r.status == http.StatusOK {
			g.service.await(before+2, "tollgate_calls_total")
			got = g.bill(user, "price", "most", "output")
		}
		if !strings.HasPrefix(got, c.want) {
			g.t.Errorf("%.80q with %q gives %q, want %q", c.body, c.headers, got, c.want)
		}
	}
}

func typed(contentType string) []string {
	return []string{"content-type", contentType}
}

func TestEnvoyReadsEntriesFromBodies(t *testing.T) {
	t.Parallel()
	const (
		big      = `{"model":"big"}`
		notJSON  = "400 the request's body must be a JSON object"
		unclear  = "400 the key model must be given once"
		notValue = "400 model must be a number"
	)
	testenv.OnEnvoysFrom(t, testenv.OldestEnvoy, func(t *testing.T) {
		g := startScriptedGateway(t, strings.Replace(bodyEntryRules, "MODEL", "missing: none", 1))
		checkBodies(g, []bodyCase{
			{big, typed(jsonType), "100, 1, 2000"},
			{big, nil, "100, 1, 2000"},
			{big, typed("text/plain"), "100, 1, 2000"},
			{big, typed("application/x-www-form-urlencoded"), "100, 1, 2000"},
			{big, []string{"upgrade", "websocket"}, "100, 1, 2000"},
			{"\ufeff" + big, nil, "100, 1, 2000"},
			{`{"prompt":"` + strings.Repeat("x", 20<<20) + `","stream":true,"model":"big"}`, nil, "100, 1, 2000"},
			{`{"mod\u0065l":"b\u0069g"}`, nil, "100, 1, 2000"},
			{`{"model":"\u00e9\u20ac\ud83d\ude00"}`, nil, "7, 1, 2000"},
			{`{"tools":[{"model":"small"}],"model":"big","x":{"model":"small"}}`, nil, "100, 1, 2000"},
			{`{"options":{"max_tokens":12345678}}`, nil, "2, 12345678, 2000"},
			{`{"options":{"max_tokens":4e3},"model":null}`, nil, "2, 4000, 2000"},
			{`{"options":{"max_tokens":"4000"},"options.max_tokens":1}`, nil, "2, 4000, 2000"},
			{`{"model\ud800":"big"}`, nil, "2, 1, 2000"},
			{"", nil, "2, 1, 2000"},

			{`{"model":"small","model":"big"}`, nil, unclear},
			{`{"model":"small","mod\u0065l":"big"}`, nil, unclear},
			{`{"MODEL":"big"}`, nil, unclear},
			{`{"options":{"max_to\u212aens":9}}`, nil, "400 the key max_tokens"},
			{`{"options":{},"options":{"max_tokens":9}}`, nil, "400 the key options"},
			{`{"model":["big"]}`, nil, notValue},
			{`{"model":"big\u0000"}`, nil, notValue},
			{`{"model":"` + strings.Repeat("x", 2000) + `"}`, nil, notValue},
			{`{"model":"small"}` + big, nil, notJSON},
			{`{"model":"small" /* " */, "model":"big" /* " */}`, nil, notJSON},
			{`{"model"}`, nil, notJSON},
			{"[" + big + "]", nil, notJSON},
			{`{"a":` + strings.Repeat("[", 20000), nil, notJSON},
			{strings.Join(byteByByte(big), "\x00") + "\x00", nil, notJSON},
			{"model=big", typed("application/x-www-form-urlencoded"), notJSON},
			{`{"model":"small","a":"&model=big&"}`, typed("application/x-www-form-urlencoded"), "415 JSON must be sent as"},
			{big, typed(`application/json; charset="UTF-7"`), "415 the request's body must be in UTF-8"},
			{big, []string{"content-encoding", "gzip"}, "415 the request's body must not be compressed"},
			{`{"prompt":"` + strings.Repeat("x", 32<<20) + `"}`, nil, "413"},
			{`{"a":[` + strings.Repeat("1,", 1<<20) + `1]}`, nil, "413 the request's body has too many values"},
		})
	})
}

func TestEnvoyLetsAnUploadPassIfEveryBodyEntryIsOptional(t *testing.T) {
	t.Parallel()
	g := startScriptedGateway(t, strings.Replace(bodyEntryRules, "MODEL", "optional: true", 1))
	upload := typed("multipart/form-data; boundary=b")
	checkBodies(g, []bodyCase{
		{"--b\r\n\r\nsound\r\n--b--\r\n", upload, "1, 1, 2000"},
		{`[1, 2]`, typed(jsonType), "1, 1, 2000"},
		{`{"model":"big"}`, upload, "415"},
		{`{"model":"big"} and more`, typed("text/plain"), "400"},
		{`/**/{"model":"big"}`, typed(jsonType), "400"},
	})
}
