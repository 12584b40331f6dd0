package redis

import (
	"strings"
	"sync"

	"github.com/tollgate-rls/tollgate/internal/bounded"
)

// sharedPart is the last part of maxQueued, in which a lane counts whose calls are waiting. A
// queue that is shorter than that costs its calls no lock.
const sharedPart = maxQueued / 4

// laneShares keeps one flood from sending everyone's calls to their fallback. It lets a queue
// grow past maxQueued by up to sharedPart, for those who have less than their share.
type laneShares struct {
	mu     sync.Mutex
	shares *bounded.Shares
}

// admit reports whether a job may join a queue that is nearly full, and counts it if so.
func (s *laneShares) admit(j *job) bool {
	tenant := tenantOf(j)
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.shares.HasRoom(tenant) {
		return false
	}
	for range j.requests {
		s.shares.Add(tenant)
	}
	j.tenant = &tenant
	return true
}

// release undoes admit, if the job needed that.
func (s *laneShares) release(j *job) {
	if j.tenant == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for range j.requests {
		s.shares.Remove(*j.tenant)
	}
	j.tenant = nil
}

// tenantOf gives a registered consumer a share of its own. Any other call goes by its first limit.
func tenantOf(j *job) bounded.Tenant {
	for i := range j.requests {
		if j.requests[i].Registered {
			tenant := bounded.TenantOfBucket(j.keys[i])
			tenant.Rule, _, _ = strings.Cut(j.keys[i], "}")
			return tenant
		}
	}
	return bounded.TenantOfBucket(j.keys[0])
}
