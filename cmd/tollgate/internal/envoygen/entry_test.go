package envoygen

import (
	"bufio"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	bootstrapv3 "github.com/envoyproxy/go-control-plane/envoy/config/bootstrap/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/jwt_authn/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/lua/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/ratelimit/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/router/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/set_filter_state/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/network/http_connection_manager/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/http/early_header_mutation/header_mutation/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/rate_limit_descriptors/expr/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/retry/host/previous_hosts/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/transport_sockets/tls/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/upstreams/http/v3"
	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"go.yaml.in/yaml/v4"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

const everyOrigin = `entries:
  user: {header: X-User, missing: "it's \"100%\" \\ é"}
  team: {header: x-team, optional: true}
  ip: {address: {v6_prefix: 56}}
  whole: {address: true}
  key: {query: "a key"}
  sum: {expr: "int(request.headers['x-n']) % 7"}
  route: {expr: request.url_path}
  api: {paths: {"/export*": export, /a/b: "no"}, optional: true}
  sub: {jwt_claim: sub}
  org: {jwt_claim: org.id}
  tier: {jwt_claim: "https://example.test/tier"}
  issuer: {metadata: "envoy.filters.http.jwt_authn:payload:iss"}
  "odd: \"key\" #": {value: "%REQ(x-user)%"}
descriptors:
  - key: user
    rate_limit: {name: n, DAY, per: [team, ip, whole, key, sum, route, api, sub, org, tier, issuer, "odd: \"key\" #"]}
`

// An entryRecorder is a service that allows every call, and keeps its entries.
type entryRecorder struct{ calls chan map[string]string }

func (r entryRecorder) ShouldRateLimit(_ context.Context, call *rlsv3.RateLimitRequest) (*rlsv3.RateLimitResponse, error) {
	entries := map[string]string{}
	for _, descriptor := range call.GetDescriptors() {
		for _, entry := range descriptor.GetEntries() {
			entries[entry.GetKey()] = entry.GetValue()
		}
	}
	r.calls <- entries
	return &rlsv3.RateLimitResponse{OverallCode: rlsv3.RateLimitResponse_OK}, nil
}

func startEntryRecorder(t *testing.T) (recorder entryRecorder, addr string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Must(t, err)
	recorder = entryRecorder{make(chan map[string]string, 1)}
	server := grpc.NewServer()
	rlsv3.RegisterRateLimitServiceServer(server, recorder)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	return recorder, listener.Addr().String()
}

// checkedBootstrap returns a whole config, once Envoy's own types have taken it.
func checkedBootstrap(t *testing.T, rules string, options Options) string {
	output, err := new(Bootstrap).Generate(shortRules(t, rules), options)
	testenv.Must(t, err)
	text, err := Marshal(output.Documents...)
	testenv.Must(t, err)

	var tree any
	testenv.Must(t, yaml.Unmarshal(text, &tree))
	asJSON, err := json.Marshal(tree)
	testenv.Must(t, err)
	var bootstrap bootstrapv3.Bootstrap
	testenv.Must(t, protojson.Unmarshal(asJSON, &bootstrap))
	testenv.Must(t, bootstrap.ValidateAll())
	return testenv.WriteFile(t, filepath.Join(t.TempDir(), "envoy.yaml"), string(text))
}

const tokenSecret = "the secret of this test, and long enough"

func bearerLine(claims, secret string) string {
	encode := base64.RawURLEncoding.EncodeToString
	signed := encode([]byte(`{"alg":"HS256"}`)) + "." + encode([]byte(`{"iss": "i", "aud": "a", `+claims+`}`))
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write([]byte(signed))
	return "authorization: Bearer " + signed + "." + encode(mac.Sum(nil))
}

// rawGet sends a path and header lines just as they are.
func rawGet(t *testing.T, addr, path string, lines ...string) (http.Response, string) {
	conn, err := net.Dial("tcp", addr)
	testenv.Must(t, err)
	defer conn.Close()
	fmt.Fprintf(conn, "GET %s HTTP/1.1\r\n%s\r\n\r\n", path, strings.Join(append(lines, "host: h"), "\r\n"))
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	testenv.Must(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	testenv.Must(t, err)
	return *response, string(body)
}

func TestEnvoySendsEachKindOfEntry(t *testing.T) {
	const absent = "<absent>"
	const nobody = `it's "100%" \ é`
	type entries = map[string]string
	testenv.OnEnvoysFrom(t, testenv.OldestEnvoy, func(t *testing.T) {
		upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("X-Ratelimit-Limit", "the upstream's")
			fmt.Fprint(w, r.Header["X-User"], r.Header["X-Tollgate-Class"], r.Header["X-Team"])
		}))
		t.Cleanup(upstream.Close)
		recorder, service := startEntryRecorder(t)
		keys := fmt.Sprintf(`{"keys": [{"kty": "oct", "alg": "HS256", "k": %q}]}`, base64.RawURLEncoding.EncodeToString([]byte(tokenSecret)))
		options := DefaultOptions()
		options.Service = service
		options.Upstream = upstream.Listener.Addr().String()
		options.Listen = testenv.FreeAddr(t)
		options.ServiceTimeout = time.Minute
		options.TrustedHops = 1
		options.JWT.Keys = testenv.WriteFile(t, filepath.Join(t.TempDir(), "keys.json"), keys)
		options.JWT.Issuer = "i"
		options.JWT.Audiences = []string{"a"}
		options.JWT.Optional = true
		path := checkedBootstrap(t, everyOrigin, options)
		envoy := testenv.Start(t, exec.Command(testenv.Envoy(t), "-c", path, "--concurrency", "1", "--disable-hot-restart"))
		envoy.AwaitListening(t, options.Listen)

		for _, c := range []struct {
			path  string
			lines []string
			want  entries
		}{
			{"/", nil, entries{
				"user": nobody, "team": absent, "ip": "127.0.0.1", "key": noValue, "sum": noValue, "api": absent,
				"sub": noValue, "issuer": noValue, `odd: "key" #`: "%REQ(x-user)%",
			}},
			{"/", []string{"x-user:", "x-n: many"}, entries{"user": nobody, "sum": noValue}},
			{"/", []string{"x-user: al", "x-user: bo", "x-team: t", "x-n: 9"}, entries{"user": "al", "team": "t", "sum": "2"}},
			{"/", []string{"x-user:", "x-user: bo"}, entries{"user": nobody}},
			{"//x/../%65xports?a+k%65y=%61l+1&b", nil, entries{"route": "/exports", "api": "export", "key": "al 1"}},
			{"/a%2Fb?a+key=", nil, entries{"api": "no", "key": noValue}},
			{"/", []string{"x-forwarded-for: 192.0.2.1, 192.0.2.2"}, entries{"ip": "192.0.2.2"}},
			{"/", []string{"x-forwarded-for: ::ffff:192.0.2.3"}, entries{"ip": "192.0.2.3"}},
			{"/", []string{"x-forwarded-for: 2001:db8:1:2ff::9"}, entries{"ip": "2001:db8:1:200::/56", "whole": "2001:db8:1:2ff::9"}},
			{"/", []string{"x-forwarded-for: 2001:db8::1"}, entries{"ip": "2001:db8::/56"}},
			{
				"/", []string{bearerLine(`"sub": "al", "org": {"id": 123456789012}, "https://example.test/tier": false`, tokenSecret)},
				entries{"sub": "al", "org": "123456789012", "tier": "false", "issuer": "i"},
			},
			{"/", []string{bearerLine(`"sub": "", "org": {"id": [1]}`, tokenSecret)}, entries{"sub": noValue, "org": noValue}},
		} {
			if response, body := rawGet(t, options.Listen, c.path, c.lines...); response.StatusCode != http.StatusOK {
				t.Fatalf("%s %q: %s: %s", c.path, c.lines, response.Status, body)
			}
			sent := <-recorder.calls
			for key, want := range c.want {
				got, ok := sent[key]
				if !ok {
					got = absent
				}
				if got != want {
					t.Errorf("%s %q: %s is %q, want %q", c.path, c.lines, key, got, want)
				}
			}
		}

		response, seen := rawGet(t, options.Listen, "/", "x-user: al", "x-user: bo", "x-tollgate-class: forged")
		if seen != "[al] [] []" || response.Header["X-Ratelimit-Limit"] != nil {
			t.Errorf("the upstream saw %s, and the client %v", seen, response.Header)
		}
		if response, _ := rawGet(t, options.Listen, "/?a+key=1&a%20key=2"); response.StatusCode != http.StatusBadRequest {
			t.Errorf("a repeated parameter got %s", response.Status)
		}
		if response, _ := rawGet(t, options.Listen, "/", bearerLine(`"sub": "al"`, "a guess")); response.StatusCode != http.StatusUnauthorized {
			t.Errorf("a forged token got %s", response.Status)
		}
	})
}

func TestEnvoyTakesNamesSocketsAndKeysOverTLS(t *testing.T) {
	options := DefaultOptions()
	options.Service = "localhost:8081"
	options.Upstream = "unix:/run/api.sock"
	options.Listen = "[::]:10000"
	options.JWT.Keys = "https://localhost/keys"
	options.JWT.Issuer = "i"
	const rules = `entries: {remote_address: {address: true}, masked_remote_address: {address: {v6_prefix: 64}}}
descriptors: [{key: remote_address, rate_limit: {DAY, algorithm: leaky_bucket}}, {key: masked_remote_address, rate_limit: {DAY}}]`
	testenv.OnEnvoysFrom(t, testenv.OldestEnvoy, func(t *testing.T) {
		// This mode opens no socket.
		validate := exec.Command(testenv.Envoy(t), "--mode", "validate", "-c", checkedBootstrap(t, rules, options))
		if output, err := validate.CombinedOutput(); err != nil {
			t.Errorf("%v: %s", err, output)
		}
	})
}
