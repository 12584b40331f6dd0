// Package admin is the admin API over HTTP, and the files of the console that uses it.
//
// It keeps no data of its own: it reads and writes the policy store, the buckets, the bans
// and the history, and shows what the observers have seen. A request passes these in turn:
//
//	guard         keeps other sites' pages out
//	exactPaths    refuses a path that the router would rewrite
//	requireToken  finds out whether the caller is an admin or a reader
//	checked       holds the route to that caller, and the query to openapi.json
//
// The API shares a process and a store with the calls, so its heavy work (rankings, imports
// and exports) takes turns, and a caller may have to wait or be told to come back.
package admin

import (
	"embed"
	"io/fs"
	"log/slog"
	"net/http"
	"sync/atomic"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/observe/activity"
	"github.com/tollgate-rls/tollgate/server/internal/observe/tail"
	"github.com/tollgate-rls/tollgate/server/internal/state/carry"
	"github.com/tollgate-rls/tollgate/server/internal/state/durability"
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
	// Durability knows whether Policy has lost records.
	Durability *durability.Monitor

	// Buckets are where backups read usage, and restores add it.
	Buckets carry.Buckets
	// KeyPrefix is the --key-prefix, which a backup must share.
	KeyPrefix string
	// Dialect is how this replica reads rule files, and so how a preview reads its own.
	Dialect config.Dialect

	History  *history.Recorder
	Reporter *activity.Reporter
	Tail     *tail.Hub
	// Gate bounds the memory of the calls that are posted to be explained or looked up.
	Gate *wire.Gate

	// TokenFile has the admin token. If it is empty, only local callers are served.
	TokenFile string
	// ReadTokenFile, if set, has a second token, for the routes in openToReaders.
	ReadTokenFile string
	Log           *slog.Logger
}

type api struct {
	Options
	// readTokenLost is set while the read token cannot be read, so that this is logged once.
	readTokenLost atomic.Bool

	// Each of these has a slot for every request of its kind that may run at once.
	rankingTurn      chan struct{} // rankings of consumers
	transferTurn     chan struct{} // backups, previews, and imports and exports of the whole policy
	groupHistoryTurn chan struct{} // histories of groups
	changeTurns      chan struct{} // steps of a restore, or of an import of consumers
}

// New returns the handler of the API and the console.
func New(options Options) (http.Handler, error) {
	a := &api{
		Options:          options,
		rankingTurn:      make(chan struct{}, 1),
		transferTurn:     make(chan struct{}, 1),
		groupHistoryTurn: make(chan struct{}, 1),
		changeTurns:      make(chan struct{}, maxChangesAtOnce),
	}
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
		if err := checkAccess(r); err != nil {
			return err
		}
		if err := checkQuery(r); err != nil {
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
		"GET /v1/domains/{domain}/groups/{id}/usage":       a.groupUsage,
		"DELETE /v1/domains/{domain}/groups/{id}/usage":    a.groupUsage,
		"GET /v1/domains/{domain}/consumers/{id}/history":  a.consumerHistory,
		"GET /v1/domains/{domain}/groups/{id}/history":     a.groupHistory,
		"GET /v1/domains/{domain}/history":                 a.usageReport,
		"DELETE /v1/domains/{domain}/history/loss":         a.acceptHistoryLoss,
		"POST /v1/usage":                                   a.withCall(a.usage),
		"POST /v1/reset":                                   a.withCall(a.reset),
		"POST /v1/explain":                                 a.withCall(a.explain),
		"GET /v1/policy":                                   inTurn(a.transferTurn, a.exportPolicy),
		"POST /v1/policy":                                  inTurn(a.transferTurn, a.importPolicy),
		"GET /v1/backup":                                   inTurn(a.transferTurn, a.backUp),
		"POST /v1/preview":                                 inTurn(a.transferTurn, a.preview),
		"POST /v1/restore":                                 inTurn(a.changeTurns, a.restore),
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
		path := "/v1/domains/{domain}/" + kind.String() + "s"
		records := collection{api: a, kind: kind}
		routes["GET "+path] = records.list
		routes["GET "+path+"/{id}"] = records.get
		routes["PUT "+path+"/{id}"] = records.put
		routes["DELETE "+path+"/{id}"] = records.delete
	}
	return routes
}

func (a *api) rules() (*descriptors.Index, error) {
	if index := a.Decider.Rules(); index != nil {
		return index, nil
	}
	return nil, decision.ErrNoRules
}
