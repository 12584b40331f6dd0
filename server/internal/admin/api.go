// Package admin is the admin API and the console that uses it.
package admin

import (
	"bytes"
	"cmp"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/observe/activity"
	"github.com/tollgate-rls/tollgate/server/internal/observe/tail"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

//go:embed console openapi.json
var files embed.FS

// Options are what the API works on.
type Options struct {
	Decider *decision.Decider
	Policy  *policy.Store
	// Redis is where Policy is kept, or nil.
	Redis *redis.Store

	History   *history.Recorder
	Reporter  *activity.Reporter
	Tail      *tail.Hub
	Gate      *wire.Gate
	TokenFile string // if empty, only local callers are served
	// ReadTokenFile, if set, has a second token, for the routes in openToReaders.
	ReadTokenFile string
	Log           *slog.Logger
}

type api struct {
	Options
	readTokenLost atomic.Bool
	// rankingTurn lets one ranking of consumers run at a time.
	rankingTurn chan struct{}
	// These bound the memory of imports and exports.
	transferTurn, changeTurns chan struct{}
}

// An endpoint writes its answer, unless it fails.
type endpoint func(http.ResponseWriter, *http.Request) error

// New returns the handler of the API and the console.
func New(options Options) (http.Handler, error) {
	a := &api{Options: options, rankingTurn: make(chan struct{}, 1)}
	a.transferTurn, a.changeTurns = make(chan struct{}, 1), make(chan struct{}, maxChangesAtOnce)
	if err := a.checkTokenFiles(); err != nil {
		return nil, err
	}
	console, err := fs.Sub(files, "console")
	if err != nil {
		return nil, err
	}
	v1 := http.NewServeMux()
	for pattern, serve := range a.routes() {
		v1.Handle(pattern, checked(serve))
	}
	mux := http.NewServeMux()
	mux.Handle("/v1/", a.requireToken(v1))
	// The console's files hold no data, and must load before it can ask for the token.
	mux.Handle("/", http.FileServerFS(console))
	return a.guard(exactPaths(mux)), nil
}

// checked is what every route does first.
func checked(serve endpoint) endpoint {
	return func(w http.ResponseWriter, r *http.Request) error {
		if err := cmp.Or(checkAccess(r), checkQuery(r)); err != nil {
			return err
		}
		restoreSlashes(r)
		return serve(w, r)
	}
}

// routes take the query parameters that openapi.json gives them, and are closed to the
// read token unless they are in openToReaders.
func (a *api) routes() map[string]endpoint {
	routes := map[string]endpoint{
		"GET /v1/domains":                                  a.listDomains,
		"GET /v1/access":                                   a.access,
		"GET /v1/domains/{domain}/top":                     a.topConsumers,
		"GET /v1/domains/{domain}/plans":                   a.listPlans,
		"GET /v1/domains/{domain}/consumers/{id}/usage":    a.consumerUsage,
		"DELETE /v1/domains/{domain}/consumers/{id}/usage": a.consumerUsage,
		"GET /v1/domains/{domain}/consumers/{id}/history":  a.consumerHistory,
		"GET /v1/domains/{domain}/history":                 a.report,
		"POST /v1/usage":                                   a.withCall(a.usage),
		"POST /v1/reset":                                   a.withCall(a.reset),
		"POST /v1/explain":                                 a.withCall(a.explain),
		"GET /v1/policy":                                   inTurn(a.transferTurn, a.exportPolicy),
		"POST /v1/policy":                                  inTurn(a.transferTurn, a.importPolicy),
		"DELETE /v1/policy/loss":                           a.acceptLoss,
		"PATCH /v1/domains/{domain}/consumers":             inTurn(a.changeTurns, a.changeConsumers),
		"GET /v1/bans":                                     a.listBans,
		"DELETE /v1/bans/{id}":                             a.liftBan,
		"GET /v1/overview":                                 a.overview,
		"GET /v1/unmatched":                                a.listUnmatched,
		"GET /v1/tail":                                     a.tail,
		"GET /v1/replicas":                                 a.listReplicas,
		"GET /v1/domains/{domain}/rules":                   a.listRules,
		"GET /v1/domains/{domain}/meters":                  a.listMeters,
		"GET /v1/openapi.json": func(w http.ResponseWriter, r *http.Request) error {
			http.ServeFileFS(w, r, files, "openapi.json")
			return nil
		},
	}
	for _, kind := range []policy.Kind{policy.Consumer, policy.Group} {
		path, c := "/v1/domains/{domain}/"+kind.String()+"s", collection{a, kind}
		routes["GET "+path], routes["GET "+path+"/{id}"] = c.list, c.get
		routes["PUT "+path+"/{id}"], routes["DELETE "+path+"/{id}"] = c.put, c.delete
	}
	return routes
}

// A refusal is an error with its own status. Any other is the store's.
type refusal struct {
	status  int
	message string
}

func (r refusal) Error() string { return r.message }

func refuse(status int, format string, args ...any) error {
	return refusal{status, fmt.Sprintf(format, args...)}
}

func invalid(format string, args ...any) error { return refuse(http.StatusBadRequest, format, args...) }

func (serve endpoint) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if err := serve(w, r); err != nil {
		fail(w, err)
	}
}

func fail(w http.ResponseWriter, err error) {
	status := http.StatusServiceUnavailable
	if r, ok := errors.AsType[refusal](err); ok {
		status = r.status
	} else if errors.Is(err, descriptors.ErrInvalid) {
		status = http.StatusBadRequest
	} else if errors.Is(err, policy.ErrDamaged) {
		status = http.StatusUnprocessableEntity // since asking again would not help
	} else if _, ok := errors.AsType[*net.OpError](err); ok {
		// Otherwise it reads as a fault between the caller and this server.
		err = fmt.Errorf("the server got no answer from Redis: %w", err)
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(map[string]string{"error": err.Error()})
}

func respond[T any](w http.ResponseWriter, body T) error {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(body) // it fails only if the caller has gone
	return nil
}

// decode reads a body that is one JSON object with no unknown field.
func decode[T any](w http.ResponseWriter, r *http.Request, limit int64) (*T, error) {
	text, err := readJSONText(w, r, limit)
	if err != nil {
		return nil, err
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	var body *T
	err = decoder.Decode(&body)
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return nil, invalid("the body is not valid: %q cannot be a JSON %s", wrong.Field, wrong.Value)
	}
	if err != nil {
		return nil, invalid("the body is not valid JSON for this route: %v", err)
	}
	if _, err := decoder.Token(); body == nil || !errors.Is(err, io.EOF) {
		return nil, invalid("the body must be one JSON object")
	}
	return body, nil
}

func (a *api) rules() (*descriptors.Index, error) {
	if index := a.Decider.Rules(); index != nil {
		return index, nil
	}
	return nil, decision.ErrNoRules
}
