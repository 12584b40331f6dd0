// Package ruletest reads timelines of calls and their expected answers, and plays
// them against the service itself on a virtual clock.
package ruletest

import (
	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"

	"github.com/tollgate-rls/tollgate/server"
)

// An Answer is what Envoy would get, and some of how it came about.
type Answer struct {
	*rlsv3.RateLimitResponse
	*server.OfflineAnswer
}

func (a *Answer) allowed() bool { return a.GetOverallCode() == rlsv3.RateLimitResponse_OK }

func (a *Answer) metadata(key string) string {
	return a.GetDynamicMetadata().GetFields()[key].GetStringValue()
}
