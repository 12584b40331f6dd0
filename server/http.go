package server

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"github.com/tollgate-rls/tollgate/server/internal/transport/service"
)

const (
	// httpTimeout bounds reading a request and writing its answer.
	httpTimeout       = time.Minute
	httpHeaderTimeout = 5 * time.Second
	// jsonCallTimeout leaves a call that is held time to be answered within httpTimeout.
	jsonCallTimeout = httpTimeout / 2
)

// servePublic serves the HTTP port, which asks for no token.
func (l *listeners) servePublic(calls *service.Service, ready *readiness) error {
	return l.serveHTTP("http", l.settings.HTTPAddr, l.publicRoutes(calls, ready))
}

func (l *listeners) publicRoutes(calls *service.Service, ready *readiness) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/json", calls.JSONHandler(l.newGate(), jsonCallTimeout))
	mux.Handle("/healthcheck", ready)
	mux.HandleFunc("/livez", serveOK)
	mux.Handle("GET /metrics", l.metrics)
	return mux
}

func (l *listeners) serveHTTP(name, address string, handler http.Handler) error {
	listener, err := l.open(name, address)
	if err != nil {
		return err
	}
	listener = l.boundConnections(name, listener, nil)
	server := &http.Server{
		Handler:           l.guardHTTP(handler),
		ErrorLog:          slog.NewLogLogger(l.log.Handler(), slog.LevelWarn),
		ReadHeaderTimeout: httpHeaderTimeout,
		ReadTimeout:       httpTimeout / 2,
		WriteTimeout:      httpTimeout,
		IdleTimeout:       2 * httpTimeout,
		MaxHeaderBytes:    maxHeaderSize,
	}
	l.serve(name, func() error { return server.Serve(listener) })
	l.onStop(func(ctx context.Context) {
		// Shutdown only gives up when the context ends, and leaves the connections open.
		if err := server.Shutdown(ctx); err != nil {
			_ = server.Close()
		}
	})
	return nil
}

// guardHTTP counts a panic and answers it, where net/http would only hang up.
func (l *listeners) guardHTTP(handler http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer func() {
			if cause := recover(); cause != nil {
				l.reportPanic("http", fmt.Sprint(cause))
				http.Error(w, "internal error", http.StatusInternalServerError)
			}
		}()
		// Answers can quote callers' text, which a browser must not take for a page.
		w.Header().Set("X-Content-Type-Options", "nosniff")
		handler.ServeHTTP(w, r)
	})
}
