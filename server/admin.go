package server

import "net/http"

func (s *server) serveAdmin() error {
	if s.AdminAddr == "" {
		return nil
	}
	mux := http.NewServeMux()
	if s.DebugRoutes {
		s.addDebugRoutes(mux)
	}
	return s.serveHTTP("admin", s.AdminAddr, mux)
}
