package server

import (
	"io"
	"net/http"
	"time"

	healthv1 "google.golang.org/grpc/health/grpc_health_v1"
)

// unready returns why no new traffic should come here, or "". A Redis outage is
// no reason: it hits every replica alike, and calls are still answered.
func (s *server) unready() string {
	if s.draining.Load() {
		return "draining"
	}
	return ""
}

func (s *server) followReadiness() {
	publish := func() {
		status := healthv1.HealthCheckResponse_SERVING
		if s.unready() != "" {
			status = healthv1.HealthCheckResponse_NOT_SERVING
		}
		// "ratelimit" is the name that envoyproxy/ratelimit's probes ask for.
		for _, service := range []string{"", "ratelimit", serviceName} {
			s.health.SetServingStatus(service, status)
		}
	}
	publish()
	s.every(250*time.Millisecond, publish)
}

func (s *server) serveReadiness(w http.ResponseWriter, r *http.Request) {
	if reason := s.unready(); reason != "" {
		http.Error(w, reason, http.StatusServiceUnavailable)
		return
	}
	serveLiveness(w, r)
}

func serveLiveness(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "OK") }
