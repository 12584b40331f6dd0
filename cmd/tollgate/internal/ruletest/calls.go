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

const maxTimes = 1_000_000

var (
	callKeys = append([]string{"descriptors", "domain", "hits", "refund", "times", "together", "id"}, expectationKeys...)
	doneKeys = append([]string{"done", "used", "descriptors", "hits", "refund", "times"}, expectationKeys...)
)

// calls is a step that makes one call some number of times.
type calls struct {
	where       string
	id          string
	domain      *config.Domain
	descriptors []*commonv3.RateLimitDescriptor
	times       int
	together    bool
	expected    []expectation
}

func (r *testReader) readCalls(v yamlfile.Value) *calls {
	fields := readMap(v, "a call", callKeys...)
	s := &calls{
		where: v.Where(), id: fields.Get("id").Text(), domain: r.readDomain(v, fields), descriptors: readDescriptors(fields),
		times: int(readWhole(fields.Get("times"), 1, 1, maxTimes)), together: fields.Get("together").Bool(),
	}
	s.expected = r.readExpectations(fields, s.times)
	if earlier := r.named[s.id]; earlier != nil {
		fields.Get("id").Faultf("the step at %s also has the id %q", earlier.where, s.id)
	} else if s.id != "" {
		r.named[s.id] = s
	}
	return s
}

func (s *calls) play(p *player) []Failure {
	request := &rlsv3.RateLimitRequest{Domain: s.domain.Name, Descriptors: s.descriptors}
	o := outcome{calls: s.times}
	arrive := p.clock.inTurn
	if s.together {
		arrive = p.clock.together
	}
	arrive(s.times, func(i int) {
		if answer := o.send(p.service, request, i); answer != nil && s.id != "" {
			if receipt := answer.metadata("receipt_" + s.domain.Name); receipt != "" {
				p.receipts[s] = append(p.receipts[s], receipt)
			}
		}
	})
	return o.check(s.where, s.expected)
}

// readDescriptors gives the step's hits and refund to those that lack their own.
func readDescriptors(step yamlfile.Fields) (list []*commonv3.RateLimitDescriptor) {
	v := step.Get("descriptors")
	items := v.OneOrMore()
	if v.Present() && len(items) == 0 {
		v.Faultf("descriptors must list some, such as [\"user=alice,api=search\"]")
	}
	for _, item := range items {
		text, fields := item, step
		if !item.IsScalar() {
			own := readMap(item, "a descriptor", "entries", "hits", "refund")
			if text, fields = own.Get("entries"), slices.Concat(own, step); !text.Present() {
				item.Faultf("a descriptor is text such as \"user=alice\", or a map with that under \"entries\"")
				continue
			}
		}
		entries, err := calltext.Entries(text.Text())
		if err != nil {
			text.Faultf("%v", err)
		}
		d := &commonv3.RateLimitDescriptor{
			HitsAddend: wrapperspb.UInt64(readWhole(fields.Get("hits"), 1, 0, math.MaxUint64)), IsNegativeHits: fields.Get("refund").Bool(),
		}
		for _, entry := range entries {
			d.Entries = append(d.Entries, &commonv3.RateLimitDescriptor_Entry{Key: entry.Key, Value: entry.Value})
		}
		list = append(list, d)
	}
	return list
}
