package ruletest

import (
	"math"
	"slices"

	commonv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/calltext"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// maxTimes bounds the calls of one step.
const maxTimes = 1_000_000

var callKeys = append([]string{"descriptors", "domain", "hits", "refund", "times", "together", "id"}, expectationKeys...)

// A callStep makes one call some number of times.
type callStep struct {
	where string
	// id, if not empty, lets a later doneStep return the receipts of these calls.
	id          string
	domain      *config.Domain
	descriptors []*commonv3.RateLimitDescriptor
	times       int
	// together has all the calls arrive at one instant. Otherwise each arrives when the one
	// before is answered, which is later only if that one was held.
	together bool
	expected []expectation
}

func (r *testReader) readCallStep(v yamlfile.Value) *callStep {
	fields := readMap(v, "a call", callKeys...)
	s := &callStep{
		where:       v.Where(),
		id:          fields.Get("id").Text(),
		domain:      r.readDomain(v, fields),
		descriptors: readDescriptors(fields),
		times:       readTimes(fields, 1),
		together:    fields.Get("together").Bool(),
	}
	s.expected = r.readExpectations(fields, s.times)

	if s.id == "" {
		return s
	}
	if earlier := r.stepsByID[s.id]; earlier != nil {
		fields.Get("id").Faultf("the step at %s also has the id %q", earlier.where, s.id)
		return s
	}
	r.stepsByID[s.id] = s
	return s
}

func readTimes(step yamlfile.Fields, fallback uint64) int {
	return int(readWhole(step.Get("times"), fallback, 1, maxTimes))
}

func (s *callStep) play(p *player) []Failure {
	request := &rlsv3.RateLimitRequest{Domain: s.domain.Name, Descriptors: s.descriptors}
	result := outcome{calls: s.times}
	call := func(i int) {
		answer := result.send(p.replica, request, i)
		// Without an id, no later step could ask for the receipt.
		if answer == nil || s.id == "" {
			return
		}
		if receipt := metadataOf(answer, "receipt_"+s.domain.Name); receipt != "" {
			p.receipts[s] = append(p.receipts[s], receipt)
		}
	}
	if s.together {
		p.clock.together(s.times, call)
	} else {
		p.clock.inTurn(s.times, call)
	}
	return result.check(s.where, s.expected)
}

// readDescriptors reads those of a step. Each is text, or a map with that text under "entries".
func readDescriptors(step yamlfile.Fields) []*commonv3.RateLimitDescriptor {
	v := step.Get("descriptors")
	items := v.OneOrMore()
	if v.Present() && len(items) == 0 {
		v.Faultf("descriptors must list some, such as [\"user=alice,api=search\"]")
	}

	var list []*commonv3.RateLimitDescriptor
	for _, item := range items {
		if item.IsScalar() {
			list = append(list, readDescriptor(item, step))
			continue
		}
		own := readMap(item, "a descriptor", "entries", "hits", "refund")
		text := own.Get("entries")
		if !text.Present() {
			item.Faultf("a descriptor is text such as \"user=alice\", or a map with that under \"entries\"")
			continue
		}
		// Get returns the first field of a name, so its own hits and refund hide the step's.
		list = append(list, readDescriptor(text, slices.Concat(own, step)))
	}
	return list
}

// readDescriptor takes the entries from text, and hits and refund from fields.
func readDescriptor(text yamlfile.Value, fields yamlfile.Fields) *commonv3.RateLimitDescriptor {
	entries, err := calltext.Entries(text.Text())
	if err != nil {
		text.Faultf("%v", err)
	}
	hits := readWhole(fields.Get("hits"), 1, 0, math.MaxUint64)
	descriptor := &commonv3.RateLimitDescriptor{
		HitsAddend:     wrapperspb.UInt64(hits),
		IsNegativeHits: fields.Get("refund").Bool(),
	}
	for _, entry := range entries {
		descriptor.Entries = append(descriptor.Entries, &commonv3.RateLimitDescriptor_Entry{Key: entry.Key, Value: entry.Value})
	}
	return descriptor
}
