// Package ruletest reads timelines of calls and their expected answers, and plays
// them against the service itself on a virtual clock.
package ruletest

import (
	"time"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
)

// Start returns an empty Service. Package server sets it when it is imported, as a
// database driver registers itself, because that package can export no new name.
var Start func(config.Settings, *config.Rules, *Clock) (Service, error)

// A Service is one replica in memory, with no listeners.
type Service interface {
	Call(*rlsv3.RateLimitRequest) (*Answer, error)
	Write(policy.Entry) error
	Close() error
}

// An Answer is what Envoy would get, and some of how it came about.
type Answer struct {
	*rlsv3.RateLimitResponse
	Held time.Duration
	// Rule is that of the first descriptor that has one.
	Rule string
	// Levels has each limit that applied. The one that speaks for the call is first.
	Levels []Level
	// Notes say why descriptors met no rule or limit.
	Notes []string
}

// A Level is what a limit has left after a call.
type Level struct {
	Limit     string
	Remaining config.Amount
}

func (a *Answer) allowed() bool { return a.GetOverallCode() == rlsv3.RateLimitResponse_OK }

func (a *Answer) metadata(key string) string {
	return a.GetDynamicMetadata().GetFields()[key].GetStringValue()
}
