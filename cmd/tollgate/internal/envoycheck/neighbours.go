package envoycheck

import (
	"slices"
	"strings"

	routev3 "github.com/envoyproxy/go-control-plane/envoy/config/route/v3"
)

// neighbours are what the check needs to know of filters other than the HTTP rate limit filter.
type neighbours struct {
	// localDescriptors are those for which a local rate limit filter has a bucket.
	localDescriptors [][]entry
	// connectionFilters are the rate limit filters for TCP and Thrift.
	connectionFilters []*filter
	// streamReaders are the sse_to_metadata filters.
	streamReaders []part
}

// readNeighbour reads a typed config, and reports whether it is of a kind that matters.
func (e *envoyConfig) readNeighbour(typed part) bool {
	typeName, body := typed.unpack()
	switch {
	case strings.HasSuffix(typeName, "http.local_ratelimit.v3.LocalRateLimit"):
		for _, item := range body.get("descriptors").items() {
			e.localDescriptors = append(e.localDescriptors, readEntries(item))
		}
	case strings.HasSuffix(typeName, "network.ratelimit.v3.RateLimit"):
		f := e.readFilterConfig(body)
		for _, item := range body.get("descriptors").items() {
			f.descriptors = append(f.descriptors,
				&descriptor{RateLimit: new(routev3.RateLimit), at: item.or(body), entries: readEntries(item)})
		}
		e.connectionFilters = append(e.connectionFilters, f)
	case strings.HasSuffix(typeName, "thrift_proxy.v3.ThriftProxy"):
		for _, item := range body.get("thrift_filters").items() {
			e.readNeighbour(item.get("typed_config"))
		}
	case strings.HasSuffix(typeName, "thrift_proxy.filters.ratelimit.v3.RateLimit"):
		f := e.readFilterConfig(body)
		f.descriptors = []*descriptor{{RateLimit: new(routev3.RateLimit), at: body, isOpaque: true}}
		e.connectionFilters = append(e.connectionFilters, f)
	case strings.HasSuffix(typeName, ".SseToMetadata"):
		e.streamReaders = append(e.streamReaders, typed)
	default:
		return false
	}
	return true
}

// readEntries reads a descriptor that is written as its entries.
func readEntries(item part) []entry {
	var entries []entry
	for _, written := range item.get("entries").items() {
		made := entry{at: written.or(item), key: written.get("key").text(), value: written.get("value").text()}
		if substitution.MatchString(made.value) {
			made.value = ""
		}
		entries = append(entries, made)
	}
	return entries
}

// isLocal reports whether a local rate limit filter has a bucket for a descriptor.
func (n *neighbours) isLocal(d *descriptor) bool {
	fits := func(local, sent entry) bool {
		return local.key == sent.key && agree(local.value, sent.value)
	}
	return slices.ContainsFunc(n.localDescriptors, func(local []entry) bool {
		return slices.EqualFunc(local, d.entries, fits)
	})
}

// agree reports whether two texts could be the same, where "" stands for any.
func agree(a, b string) bool { return a == "" || b == "" || a == b }
