package testenv

import (
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	commonv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	typev3 "github.com/envoyproxy/go-control-plane/envoy/type/v3"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

// Call builds a request. Each descriptor is "k=v,k=v", and then any of " x5" for
// its hits, " -5" for a refund, and " @10/MINUTE" for an override.
func Call(domain string, descriptors ...string) *rlsv3.RateLimitRequest {
	request := &rlsv3.RateLimitRequest{Domain: domain}
	for _, text := range descriptors {
		request.Descriptors = append(request.Descriptors, parseDescriptor(text))
	}
	return request
}

func parseDescriptor(text string) *commonv3.RateLimitDescriptor {
	words := strings.Split(text, " ")
	d := &commonv3.RateLimitDescriptor{}
	for entry := range strings.SplitSeq(words[0], ",") {
		key, value, _ := strings.Cut(entry, "=")
		d.Entries = append(d.Entries, &commonv3.RateLimitDescriptor_Entry{Key: key, Value: value})
	}
	for _, word := range words[1:] {
		mark := word[0]
		digits, unit, _ := strings.Cut(word[1:], "/")
		n, _ := strconv.ParseUint(digits, 10, 64)
		if mark == '@' {
			d.Limit = &commonv3.RateLimitDescriptor_RateLimitOverride{
				RequestsPerUnit: uint32(n),
				Unit:            typev3.RateLimitUnit(typev3.RateLimitUnit_value[unit]),
			}
			continue
		}
		d.HitsAddend = wrapperspb.UInt64(n)
		d.IsNegativeHits = mark == '-'
	}
	return d
}

// Summary words an answer as "OVER_LIMIT: OK 7/10 1080s; OVER_LIMIT 0/3 1200s",
// giving each status's code, remaining, limit and reset.
func Summary(response *rlsv3.RateLimitResponse) string {
	var statuses []string
	for _, s := range response.GetStatuses() {
		text := s.GetCode().String()
		if limit := s.GetCurrentLimit(); limit != nil {
			text += fmt.Sprintf(" %d/%d %ds", s.GetLimitRemaining(), limit.GetRequestsPerUnit(), s.GetDurationUntilReset().GetSeconds())
		}
		statuses = append(statuses, text)
	}
	return response.GetOverallCode().String() + ": " + strings.Join(statuses, "; ")
}

// A Clock moves only when it is told to.
type Clock struct{ nanos atomic.Int64 }

// NewClock returns a clock at midnight UTC on Monday, 4 January 2027.
func NewClock() *Clock {
	c := new(Clock)
	c.Set(time.Date(2027, 1, 4, 0, 0, 0, 0, time.UTC))
	return c
}

// Now returns the clock's time.
func (c *Clock) Now() time.Time { return time.Unix(0, c.nanos.Load()) }

// Set puts the clock to a time.
func (c *Clock) Set(t time.Time) { c.nanos.Store(t.UnixNano()) }

// Advance moves the clock, backwards if d is negative.
func (c *Clock) Advance(d time.Duration) { c.nanos.Add(int64(d)) }
