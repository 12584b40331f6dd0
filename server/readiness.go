package server

import (
	"io"
	"net/http"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/health"
	healthv1 "google.golang.org/grpc/health/grpc_health_v1"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/transport/service"
)

// readinessInterval is how far gRPC's health service may lag. HTTP's is worked out afresh.
const readinessInterval = 250 * time.Millisecond

// readiness tells load balancers whether to send this replica new calls. It is only advice:
// a replica that is not ready still answers what comes.
type readiness struct {
	settings  *config.Settings
	rules     func() *descriptors.Index
	redisIsUp func() bool

	grpc     *health.Server
	draining atomic.Bool
}

func followReadiness(env *environment, rules func() *descriptors.Index, redisIsUp func() bool) *readiness {
	r := &readiness{settings: env.settings, rules: rules, redisIsUp: redisIsUp, grpc: health.NewServer()}
	r.publish()
	env.life.every(readinessInterval, r.publish)
	return r
}

// whyNot returns why no new traffic should come here, or "". By default a Redis
// outage is no reason: it hits every replica alike, and calls are still answered.
func (r *readiness) whyNot() string {
	switch {
	case r.draining.Load():
		return "draining"
	case r.awaitsRules():
		return "waiting for rules"
	case r.settings.ReadyNeedsRedis && !r.redisIsUp():
		return "Redis is failing"
	}
	return ""
}

func (r *readiness) awaitsRules() bool {
	index := r.rules()
	if index == nil || index.Incomplete {
		return !r.settings.ReadyWithoutRules || r.settings.ReadyNeedsDomain
	}
	return r.settings.ReadyNeedsDomain && len(index.Rules.Domains) == 0
}

func (r *readiness) publish() {
	status := healthv1.HealthCheckResponse_SERVING
	if r.whyNot() != "" {
		status = healthv1.HealthCheckResponse_NOT_SERVING
	}
	// "ratelimit" is the name that envoyproxy/ratelimit's probes ask for.
	for _, name := range []string{"", "ratelimit", service.Name} {
		r.grpc.SetServingStatus(name, status)
	}
}

// startDraining makes the replica unready at once, and for good.
func (r *readiness) startDraining() {
	r.draining.Store(true)
	r.grpc.Shutdown()
}

func (r *readiness) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	if reason := r.whyNot(); reason != "" {
		http.Error(w, reason, http.StatusServiceUnavailable)
		return
	}
	serveOK(w, request)
}

func serveOK(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "OK") }
