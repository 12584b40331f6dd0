package server_test

import (
	"fmt"
	"log"
	"time"

	commonv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server"
)

// Run is the whole service, and returns when a signal stops it.
func ExampleRun() {
	settings := config.DefaultSettings()
	settings.Rules = "rules.yaml"
	if err := server.Run(settings); err != nil {
		log.Fatal(err)
	}
}

// An offline replica answers calls as the service would, with no listeners and no Redis.
func Example() {
	const text = `
domain: api
descriptors:
  - key: user
    rate_limit: {unit: day, requests_per_unit: 2}
`
	settings := config.DefaultSettings()
	rules, err := config.Parse([]config.File{{Data: []byte(text)}}, settings.RuleOptions)
	if err != nil {
		log.Fatal(err)
	}
	now := func() time.Time { return time.Date(2027, time.January, 1, 12, 0, 0, 0, time.UTC) }
	replica, err := server.StartOffline(settings, rules, now, time.After)
	if err != nil {
		log.Fatal(err)
	}
	defer replica.Close()

	call := &rlsv3.RateLimitRequest{
		Domain: "api",
		Descriptors: []*commonv3.RateLimitDescriptor{
			{Entries: []*commonv3.RateLimitDescriptor_Entry{{Key: "user", Value: "alice"}}},
		},
	}
	for range 3 {
		answer, err := replica.Call(call)
		if err != nil {
			fmt.Println(err)
			return
		}
		fmt.Println(answer.Response.GetOverallCode(), answer.Levels[0].Remaining, "left")
	}
	// Output:
	// OK 1 left
	// OK 0 left
	// OVER_LIMIT 0 left
}
