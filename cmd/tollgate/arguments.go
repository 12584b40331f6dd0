package main

import (
	commonv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"github.com/spf13/pflag"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/calltext"
	"github.com/tollgate-rls/tollgate/descriptors"
)

const descriptorHelp = `Each argument after the domain is one descriptor: its entries as key=value,
with commas between. Write \, for a comma in a value.`

// callFlags are the parts of a call that its arguments do not give.
type callFlags struct {
	hits   uint64
	refund bool
}

func (c *callFlags) add(f *pflag.FlagSet) {
	f.Uint64Var(&c.hits, "hits", 1, "hits of each descriptor; 0 asks without charging")
	f.BoolVar(&c.refund, "refund", false, "give the hits back instead")
}

// parse reads a domain, and then a descriptor from each further argument.
func (c *callFlags) parse(args []string) (*descriptors.Call, error) {
	call := &descriptors.Call{Domain: args[0]}
	for _, arg := range args[1:] {
		entries, err := calltext.Entries(arg)
		if err != nil {
			return nil, err
		}
		call.Descriptors = append(call.Descriptors, descriptors.Descriptor{
			Entries: entries,
			Hits:    c.hits,
			HasHits: true,
			Refund:  c.refund,
		})
	}
	return call, nil
}

// toProto returns a call as Envoy would send it.
func toProto(call *descriptors.Call) *rlsv3.RateLimitRequest {
	request := &rlsv3.RateLimitRequest{Domain: call.Domain}
	for _, d := range call.Descriptors {
		// The hits go with each descriptor, since only there can 0 be told from none given.
		descriptor := &commonv3.RateLimitDescriptor{
			HitsAddend:     wrapperspb.UInt64(d.Hits),
			IsNegativeHits: d.Refund,
		}
		for _, entry := range d.Entries {
			descriptor.Entries = append(descriptor.Entries, &commonv3.RateLimitDescriptor_Entry{
				Key:   entry.Key,
				Value: entry.Value,
			})
		}
		request.Descriptors = append(request.Descriptors, descriptor)
	}
	return request
}
