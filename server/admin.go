package server

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"

	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/server/internal/admin"
	"github.com/tollgate-rls/tollgate/server/internal/observe/activity"
)

// servesAdmin is false beside the debug routes unless there is a token: that port
// is often in a Service, and a mesh makes its callers look local.
func (s *server) servesAdmin() bool {
	return s.AdminAddr != "" && (s.AdminTokenFile != "" || !s.DebugRoutes)
}

func (s *server) serveAdmin() error {
	if s.AdminAddr == "" {
		return nil
	}
	if s.AdminReadTokenFile != "" && s.AdminTokenFile == "" {
		return errors.New("--admin-read-token-file needs --admin-token-file, or anyone could do more without a token")
	}
	mux := http.NewServeMux()
	if s.DebugRoutes {
		s.addDebugRoutes(mux)
	}
	if !s.servesAdmin() {
		mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
			http.Error(w, "This port serves /rlconfig, /stats and /debug/pprof/. The admin API and console need TOLLGATE_ADMIN_TOKEN_FILE.", http.StatusForbidden)
		})
		return s.serveHTTP("debug", s.AdminAddr, mux)
	}

	if s.AdminTokenFile == "" && !strings.HasPrefix(s.AdminAddr, "unix:") && !admin.IsLoopback(s.AdminAddr) {
		return fmt.Errorf("--admin-addr %s is not loopback, so it needs --admin-token-file", s.AdminAddr)
	}
	var redis *redis.Store
	if len(s.redis) > 0 {
		redis = s.redis[0]
	}
	api, err := admin.New(admin.Options{
		Decider: s.decider, Policy: s.policy, History: s.history, TokenFile: s.AdminTokenFile, ReadTokenFile: s.AdminReadTokenFile, Log: s.log,
		Reporter: s.watch.reporter, Tail: s.watch.tail,
		Redis: redis, Gate: s.newGate(),
	})
	if err != nil {
		return err
	}
	mux.Handle("/", api)
	return s.serveHTTP("admin", s.AdminAddr, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// A ServeMux would tidy the path, and so make it name another record.
		if strings.HasPrefix(r.URL.Path, "/v1/") {
			api.ServeHTTP(w, r)
		} else {
			mux.ServeHTTP(w, r)
		}
	}))
}

func (s *server) adminHealth() activity.Health {
	h := activity.Health{Store: "memory", StoreUp: s.storeKeepsUp(), Replicas: 1, PolicyLasts: s.policyLasts(), PolicyLost: s.policyHealth.lost.Load()}
	h.Replica, _ = os.Hostname()
	if len(s.redis) > 0 {
		h.Store, h.Replicas = "redis", s.redis[0].Replicas()
	}
	if last := s.lastLoad.Load(); last != nil {
		if h.RulesTriedAt = last.at; last.err != nil {
			h.RulesError = last.err.Error()
		}
	}
	return h
}
