package server

import (
	"io"
	"net/http"
	"time"

	healthv1 "google.golang.org/grpc/health/grpc_health_v1"
)

// unready returns why no new traffic should come here, or "". By default a Redis
// outage is no reason: it hits every replica alike, and calls are still answered.
func (s *server) unready() string {
	switch index := s.decider.Rules(); {
	case s.draining.Load():
		return "draining"
	case index == nil && !s.ReadyWithoutRules, s.ReadyNeedsDomain && (index == nil || len(index.Rules.Domains) == 0):
		return "waiting for rules"
	case s.ReadyNeedsRedis && !s.storeUp():
		return "Redis is failing"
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
