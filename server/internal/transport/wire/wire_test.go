package wire

import (
	"fmt"
	"strings"
	"testing"
	"unicode/utf8"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/structpb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func describeProto(r *rlsv3.RateLimitRequest) string {
	text := fmt.Sprintf("%q %d", r.GetDomain(), r.GetHitsAddend())
	for _, d := range r.GetDescriptors() {
		text += fmt.Sprint("|", d.GetHitsAddend().GetValue(), d.GetHitsAddend() != nil, d.GetIsNegativeHits())
		if o := d.GetLimit(); o != nil {
			text += fmt.Sprint("@", o.GetRequestsPerUnit(), uint32(o.GetUnit()), o.GetUnitMultiplier().GetValue(), o.GetUnitMultiplier() != nil)
		}
		for _, entry := range d.GetEntries() {
			text += fmt.Sprintf("%q=%q", entry.GetKey(), entry.GetValue())
		}
	}
	return text
}

func describeCall(c *descriptors.Call) string {
	text := fmt.Sprintf("%q %d", c.Domain, c.Hits)
	for _, d := range c.Descriptors {
		text += fmt.Sprint("|", d.Hits, d.HasHits, d.Refund)
		if o := d.Override; o != nil {
			text += fmt.Sprint("@", o.Amount, o.Unit, o.Multiplier, o.HasMultiplier)
		}
		for _, entry := range d.Entries {
			text += fmt.Sprintf("%q=%q", entry.Key, entry.Value)
		}
	}
	return text
}

func FuzzDecodeAgreesWithProtobuf(f *testing.F) {
	request := testenv.Call("d", "a=1,b= x0", "c=é -7 @10/MINUTE")
	request.HitsAddend, request.Descriptors[1].Limit.UnitMultiplier = 3, wrapperspb.UInt32(15)
	seed, _ := proto.Marshal(request)
	f.Add(seed)
	f.Add(append(seed[:len(seed):len(seed)], seed...))
	f.Add(seed[:len(seed)-9])
	var call descriptors.Call // reused, as in the server
	f.Fuzz(func(t *testing.T, message []byte) {
		var want rlsv3.RateLimitRequest
		wantErr, err := proto.Unmarshal(message, &want), Decode(message, &call)
		if strings.Contains(fmt.Sprint(wantErr), "UTF-8") || strings.Contains(fmt.Sprint(err), "past the limit") {
			return
		}
		if (err == nil) != (wantErr == nil) || err == nil && describeCall(&call) != describeProto(&want) {
			t.Errorf("got %s, %v\nwant %s, %v", describeCall(&call), err, describeProto(&want), wantErr)
		}
	})
}

func FuzzEncodeAgreesWithProtobuf(f *testing.F) {
	f.Add("", uint32(0))
	f.Add(strings.Repeat("long", 5000), uint32(1<<32-1))
	f.Fuzz(func(t *testing.T, text string, n uint32) {
		if !utf8.ValidString(text) {
			return
		}
		headers, rule := []config.Header{{Name: "h", Value: text}}, structpb.NewBoolValue(true)
		got, err := (&Response{
			Denied: true, Body: text, ResponseHeaders: headers, RequestHeaders: headers, Notes: headers,
			Metadata: &structpb.Struct{Fields: map[string]*structpb.Value{"m": rule}},
			Statuses: []Status{{Remaining: n}, {Over: true, Amount: n, Unit: config.Week, Multiplier: n | 2, Name: text, Remaining: n, Reset: int64(n)}},
		}).Proto()
		want := &rlsv3.RateLimitResponse{
			OverallCode: rlsv3.RateLimitResponse_OVER_LIMIT, RawBody: []byte(text),
			ResponseHeadersToAdd: []*corev3.HeaderValue{{Key: "h", Value: text}}, RequestHeadersToAdd: []*corev3.HeaderValue{{Key: "h", Value: text}},
			DynamicMetadata: &structpb.Struct{Fields: map[string]*structpb.Value{"h": structpb.NewStringValue(text), "m": rule}},
			Statuses: []*rlsv3.RateLimitResponse_DescriptorStatus{{Code: rlsv3.RateLimitResponse_OK, LimitRemaining: n}, {
				Code: rlsv3.RateLimitResponse_OVER_LIMIT, LimitRemaining: n, DurationUntilReset: &durationpb.Duration{Seconds: int64(n)},
				CurrentLimit: &rlsv3.RateLimitResponse_RateLimit{
					RequestsPerUnit: n, Unit: rlsv3.RateLimitResponse_RateLimit_WEEK, Name: text, UnitMultiplier: wrapperspb.UInt32(n | 2),
				},
			}},
		}
		if err != nil || !proto.Equal(got, want) {
			t.Errorf("got %v, %v\nwant %v", got, err, want)
		}
	})
}
