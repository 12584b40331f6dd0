package ruletest

import (
	"cmp"
	"strings"

	commonv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

var doneKeys = append([]string{"done", "used", "descriptors", "hits", "refund", "times"}, expectationKeys...)

// A doneStep ends the requests of an earlier step, the oldest first. It returns each receipt
// in a call of its own, as Envoy's apply_on_stream_done does.
type doneStep struct {
	where string
	// of is the step whose receipts are returned.
	of *callStep
	// times is how many are returned, or 0 for all that are left.
	times int
	used  []meterTotal
	// others are further descriptors that each call carries.
	others   []*commonv3.RateLimitDescriptor
	expected []expectation
}

// A meterTotal is what one request turned out to weigh on a meter.
type meterTotal struct {
	meter  string
	weight config.Amount
}

func (r *testReader) readDoneStep(v yamlfile.Value) *doneStep {
	fields := readMap(v, "a step that returns receipts", doneKeys...)
	id := readKnown(fields.Get("done"), "step id", r.stepsByID)
	s := &doneStep{
		where:  v.Where(),
		of:     r.stepsByID[id],
		times:  readTimes(fields, 0),
		others: readDescriptors(fields),
	}
	// Without times, the number of calls is not known until the test is played.
	s.expected = r.readExpectations(fields, cmp.Or(s.times, maxTimes))

	// These would do nothing here, though they look as if they settled the request.
	for _, key := range []string{"hits", "refund"} {
		if given := fields.Get(key); given.Present() && !fields.Get("descriptors").Present() {
			given.Faultf("%s is for descriptors; settle a meter with used: {METER: TOTAL}", key)
		}
	}

	// If the step or its domain is unknown, that is a fault already, and no meter can be checked.
	if s.of != nil && s.of.domain != nil {
		s.used = readUsed(fields.Get("used"), s.of.domain)
	}
	return s
}

func readUsed(v yamlfile.Value, domain *config.Domain) []meterTotal {
	var totals []meterTotal
	for _, field := range readNamed(v) {
		if !field.Value.Present() {
			field.Key.Faultf("%s has no value", field.Value.Name())
		}
		name := readKnown(field.Key, "meter", domain.Meters)
		if meter := domain.Meters[name]; meter != nil && meter.Prices != nil {
			field.Key.Faultf("the meter %q has prices; give the totals of the meters that it is made of", name)
		}
		weight, err := config.ParseAmount(strings.ReplaceAll(field.Value.Text(), "_", ""))
		if err != nil && field.Value.IsScalar() {
			field.Value.Faultf("%s %v, not %.40q", name, err, field.Value.Text())
		}
		totals = append(totals, meterTotal{meter: name, weight: weight})
	}
	return totals
}

func (s *doneStep) play(p *player) []Failure {
	receipts := p.receipts[s.of]
	calls := cmp.Or(s.times, len(receipts))
	// Returning all of no receipts fails too, or else the step would pass without a call.
	if calls == 0 || calls > len(receipts) {
		return failf(s.where, "the step %q has %d receipts left to return; "+
			"a call that is denied, or has nothing to settle, gets none", s.of.id, len(receipts))
	}
	p.receipts[s.of] = receipts[calls:]

	result := outcome{calls: calls}
	p.clock.inTurn(calls, func(i int) {
		result.send(p.replica, s.request(receipts[i]), i)
	})
	return result.check(s.where, s.expected)
}

// request returns the call that brings one receipt back. It has a descriptor for each meter
// that is settled, with its total.
func (s *doneStep) request(receipt string) *rlsv3.RateLimitRequest {
	request := &rlsv3.RateLimitRequest{Domain: s.of.domain.Name}
	receiptEntry := &commonv3.RateLimitDescriptor_Entry{Key: "tollgate.receipt", Value: receipt}
	for _, used := range s.used {
		meterEntry := &commonv3.RateLimitDescriptor_Entry{Key: "meter", Value: used.meter}
		amountEntry := &commonv3.RateLimitDescriptor_Entry{Key: "amount", Value: used.weight.String()}
		request.Descriptors = append(request.Descriptors, &commonv3.RateLimitDescriptor{
			Entries: []*commonv3.RateLimitDescriptor_Entry{receiptEntry, meterEntry, amountEntry},
		})
	}
	if s.used == nil {
		// With no meter to settle, the receipt still goes back, to free the request's places.
		request.Descriptors = append(request.Descriptors, &commonv3.RateLimitDescriptor{
			Entries: []*commonv3.RateLimitDescriptor_Entry{receiptEntry},
		})
	}
	request.Descriptors = append(request.Descriptors, s.others...)
	return request
}
