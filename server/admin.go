package server

import (
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server/internal/admin"
	"github.com/tollgate-rls/tollgate/server/internal/debugroutes"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

// servesAdmin is false beside the debug routes unless there is a token: that port
// is often in a Service, and a mesh makes its callers look local.
func servesAdmin(settings *config.Settings) bool {
	return settings.AdminAddr != "" && (settings.AdminTokenFile != "" || !settings.DebugRoutes)
}

// serveAdmin serves the admin API and the console, or the debug routes, or both.
func (l *listeners) serveAdmin(decider *decision.Decider, stores *stores, observers *observers) error {
	settings := l.settings
	if settings.AdminAddr == "" {
		return nil
	}
	if settings.AdminReadTokenFile != "" && settings.AdminTokenFile == "" {
		return errors.New("--admin-read-token-file needs --admin-token-file, or anyone could do more without a token")
	}
	mux := http.NewServeMux()
	if settings.DebugRoutes {
		debugroutes.Add(mux, decider.Rules, debugStats(l.metrics, stores, observers.stats))
	}
	if !servesAdmin(settings) {
		mux.HandleFunc("/", refuseWithoutToken)
		return l.serveHTTP("debug", settings.AdminAddr, mux)
	}

	isLocal := strings.HasPrefix(settings.AdminAddr, "unix:") || admin.IsLoopback(settings.AdminAddr)
	if settings.AdminTokenFile == "" && !isLocal {
		return fmt.Errorf("--admin-addr %s is not loopback, so it needs --admin-token-file", settings.AdminAddr)
	}
	api, err := admin.New(admin.Options{
		Decider:       decider,
		Policy:        stores.policy,
		Redis:         stores.redis,
		Durability:    stores.durability,
		Buckets:       stores.carried,
		KeyPrefix:     settings.KeyPrefix,
		History:       observers.usage.Recorder,
		Reporter:      observers.reporter,
		Tail:          observers.tail,
		Gate:          l.newGate(),
		TokenFile:     settings.AdminTokenFile,
		ReadTokenFile: settings.AdminReadTokenFile,
		Dialect:       fileDialectOf(settings),
		Log:           l.log,
	})
	if err != nil {
		return err
	}
	mux.Handle("/", api)
	return l.serveHTTP("admin", settings.AdminAddr, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// A ServeMux would tidy the path, and so make it name another record.
		if strings.HasPrefix(r.URL.Path, "/v1/") {
			api.ServeHTTP(w, r)
		} else {
			mux.ServeHTTP(w, r)
		}
	}))
}

func refuseWithoutToken(w http.ResponseWriter, _ *http.Request) {
	const why = "This port serves /rlconfig, /stats and /debug/pprof/. The admin API and console need TOLLGATE_ADMIN_TOKEN_FILE."
	http.Error(w, why, http.StatusForbidden)
}
