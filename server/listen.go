package server

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"os"
	"runtime/debug"
	"strings"
	"time"
)

// httpTimeout bounds reading a request and writing its answer.
const httpTimeout = time.Minute

func (s *server) listen() error {
	s.followReadiness()
	if err := s.serveGRPC(); err != nil {
		return err
	}
	if err := s.serveAdmin(); err != nil {
		return err
	}
	// Last, so that whoever sees it healthy finds the rest listening.
	return s.serveHTTP("http", s.HTTPAddr, s.publicRoutes())
}

func (s *server) open(name, address string) (net.Listener, error) {
	network := "tcp"
	if path, ok := strings.CutPrefix(address, "unix:"); ok {
		network, address = "unix", strings.TrimPrefix(path, "//")
		removeDeadSocket(address)
	}
	listener, err := new(net.ListenConfig).Listen(s.lifetime, network, address)
	if err != nil {
		return nil, fmt.Errorf("%s address: %w", name, err)
	}
	s.log.Info("listening", "for", name, "address", listener.Addr().String())
	return listener, nil
}

// removeDeadSocket clears the way if a killed process left its socket behind.
func removeDeadSocket(path string) {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != fs.ModeSocket {
		return
	}
	if conn, err := net.DialTimeout("unix", path, time.Second); err == nil {
		_ = conn.Close()
		return
	}
	_ = os.Remove(path)
}

// serve runs a listener's loop, and ends the service if that fails.
func (s *server) serve(name string, loop func() error) {
	go func() {
		if err := loop(); err != nil && !errors.Is(err, http.ErrServerClosed) {
			select {
			case s.failed <- fmt.Errorf("serving %s: %w", name, err):
			default:
			}
		}
	}()
}

func (s *server) serveHTTP(name, address string, handler http.Handler) error {
	listener, err := s.open(name, address)
	if err != nil {
		return err
	}
	server := &http.Server{
		Handler: s.guardHTTP(handler), ErrorLog: slog.NewLogLogger(s.log.Handler(), slog.LevelWarn),
		ReadHeaderTimeout: 5 * time.Second, ReadTimeout: httpTimeout / 2, WriteTimeout: httpTimeout,
		IdleTimeout: 2 * httpTimeout, MaxHeaderBytes: 64 << 10,
	}
	s.serve(name, func() error { return server.Serve(listener) })
	s.listeners = append(s.listeners, func(ctx context.Context) {
		if server.Shutdown(ctx) != nil {
			_ = server.Close()
		}
	})
	return nil
}

func (s *server) guardHTTP(handler http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer func() {
			if cause := recover(); cause != nil {
				s.reportPanic("http", fmt.Sprint(cause))
				http.Error(w, "internal error", http.StatusInternalServerError)
			}
		}()
		w.Header().Set("X-Content-Type-Options", "nosniff")
		handler.ServeHTTP(w, r)
	})
}

func (s *server) reportPanic(server, cause string) {
	s.metrics.Panics.Add(server)
	s.log.Error("a call failed on a bug", "panic", cause, "stack", string(debug.Stack()))
}
