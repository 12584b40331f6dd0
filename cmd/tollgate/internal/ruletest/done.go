package ruletest

import (
	"cmp"

	commonv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// done is a step that ends the requests of an earlier one. It returns each receipt in
// a call of its own, as Envoy's apply_on_stream_done does.
type done struct {
	where    string
	of       *calls
	times    int // all that are open if 0
	used     []total
	others   []*commonv3.RateLimitDescriptor
	expected []expectation
}

// A total is what one request turned out to weigh on a meter.
type total struct {
	meter  string
	weight uint64
}

func (r *testReader) readDone(v yamlfile.Value) *done {
	fields := readMap(v, "a step that returns receipts", doneKeys...)
	s := &done{
		where: v.Where(), of: r.named[readKnown(fields.Get("done"), "step id", r.named)],
		times: int(readWhole(fields.Get("times"), 0, 1, maxTimes)), others: readDescriptors(fields),
	}
	s.expected = r.readExpectations(fields, cmp.Or(s.times, maxTimes))
	for _, key := range []string{"hits", "refund"} {
		if given := fields.Get(key); given.Present() && !fields.Get("descriptors").Present() {
			given.Faultf("%s is for descriptors; settle a meter with used: {METER: TOTAL}", key)
		}
	}
	if s.of == nil || s.of.domain == nil {
		return s
	}
	for _, field := range readNamed(fields.Get("used")) {
		if !field.Value.Present() {
			field.Key.Faultf("%s has no value", field.Value.Name())
		}
		s.used = append(s.used, total{readKnown(field.Key, "meter", s.of.domain.Meters), readWhole(field.Value, 0, 0, uint64(config.MaxAmount/config.One))})
	}
	return s
}

func (s *done) play(p *player) []Failure {
	open := p.receipts[s.of]
	o := outcome{calls: cmp.Or(s.times, len(open))}
	if len(open) < max(o.calls, 1) {
		return failf(s.where, "the step %q has %d receipts left to return; a call that is denied, or has nothing to settle, gets none", s.of.id, len(open))
	}
	p.receipts[s.of] = open[o.calls:]
	p.clock.inTurn(o.calls, func(i int) { o.send(p.service, s.request(open[i]), i) })
	return o.check(s.where, s.expected)
}

func (s *done) request(receipt string) *rlsv3.RateLimitRequest {
	request := &rlsv3.RateLimitRequest{Domain: s.of.domain.Name}
	carrier := &commonv3.RateLimitDescriptor_Entry{Key: "tollgate.receipt", Value: receipt}
	for _, used := range s.used {
		request.Descriptors = append(request.Descriptors, &commonv3.RateLimitDescriptor{
			Entries: []*commonv3.RateLimitDescriptor_Entry{carrier, {Key: "meter", Value: used.meter}}, HitsAddend: wrapperspb.UInt64(used.weight),
		})
	}
	if s.used == nil {
		request.Descriptors = append(request.Descriptors, &commonv3.RateLimitDescriptor{Entries: []*commonv3.RateLimitDescriptor_Entry{carrier}})
	}
	request.Descriptors = append(request.Descriptors, s.others...)
	return request
}
