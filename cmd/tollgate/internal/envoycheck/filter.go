package envoycheck

import (
	"cmp"
	"slices"
	"strings"
	"time"

	ratelimitv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/ratelimit/v3"
	"google.golang.org/protobuf/proto"
)

const (
	// usualName is the filter's usual name, and the namespace of its metadata under any name.
	usualName      = "envoy.filters.http.ratelimit"
	defaultTimeout = 20 * time.Millisecond
)

// A filter is a rate limit filter.
type filter struct {
	*ratelimitv3.RateLimit
	// names holds the filter's name, and those of any filters that wrap it.
	names      []string
	isDisabled bool // unless a route turns it on
	// isDiscovered is set if it only stands for a config that comes over ECDS.
	isDiscovered bool
	descriptors  []*descriptor

	at, domainAt, timeoutAt part
}

// isRateLimitFilter reports whether a part is the filter, with its name.
func isRateLimitFilter(p part) bool {
	typeName, _ := p.get("typed_config").unpack()
	if typeName == "" {
		// A patch that is merged into the filter needs no type, and neither did Envoy's first configs.
		hasConfig := p.has("typed_config") || p.has("config")
		return hasConfig && slices.Contains([]string{usualName, "envoy.rate_limit"}, p.get("name").text())
	}
	return strings.HasSuffix(typeName, ".http.ratelimit.v3.RateLimit") ||
		strings.HasSuffix(typeName, ".http.rate_limit.v2.RateLimit")
}

// readFilters returns the rate limit filters of a list of HTTP filters.
func (e *envoyConfig) readFilters(list part) []*filter {
	var filters []*filter
	for _, item := range list.items() {
		name := item.get("name").text()
		e.filterNames = append(e.filterNames, name)
		found := e.findFilters(item)
		if item.has("config_discovery") {
			found = []*filter{{isDiscovered: true, at: item}}
		}
		for _, f := range found {
			f.names = append(f.names, name)
			f.isDisabled = item.get("disabled").Bool()
		}
		filters = append(filters, found...)
	}
	return filters
}

// findFilters looks inside a filter too, since a composite filter or a matcher may wrap ours.
func (e *envoyConfig) findFilters(item part) []*filter {
	var found []*filter
	item.walk(func(p part) bool {
		if !isRateLimitFilter(p) {
			return !e.readNeighbour(p)
		}
		_, body := p.get("typed_config").or(p.get("config")).unpack()
		f := e.readFilterConfig(body)
		f.names = []string{p.get("name").text()}
		e.filterNames = append(e.filterNames, f.names...)
		found = append(found, f)
		return false
	})
	return found
}

func (e *envoyConfig) readFilterConfig(body part) *filter {
	f := &filter{
		RateLimit:   new(ratelimitv3.RateLimit),
		descriptors: e.descriptors(body.get("rate_limits")),
		at:          body,
		domainAt:    body.get("domain"),
		timeoutAt:   body.get("timeout"),
	}
	decode(body, f.RateLimit)
	return f
}

// mergedWith returns the filter as it is after a patch has been merged into it.
func (f *filter) mergedWith(patch *filter) *filter {
	merged := *f
	merged.RateLimit = proto.CloneOf(f.RateLimit)
	proto.Merge(merged.RateLimit, patch.RateLimit)
	merged.descriptors = slices.Concat(f.descriptors, patch.descriptors)
	merged.domainAt = patch.domainAt.or(f.domainAt)
	merged.timeoutAt = patch.timeoutAt.or(f.timeoutAt)
	if patch.GetTimeout() != nil {
		// Istio replaces a duration whole, where proto.Merge mixes the seconds and nanoseconds of two.
		merged.Timeout = patch.GetTimeout()
	}
	return &merged
}

// name is what the filter is called in the list of filters.
func (f *filter) name() string { return f.names[len(f.names)-1] }

// service names what the filter calls.
func (f *filter) service() string {
	service := f.GetRateLimitService().GetGrpcService()
	return cmp.Or(service.GetEnvoyGrpc().GetClusterName(), service.GetGoogleGrpc().GetTargetUri())
}

// namespace is where in the dynamic metadata the filter keeps the service's answer.
func (f *filter) namespace() string { return cmp.Or(f.GetMetadataNamespace(), usualName) }

// timeout returns 0 if there is none.
func (f *filter) timeout() time.Duration {
	if f.GetTimeout() == nil {
		return defaultTimeout
	}
	return f.GetTimeout().AsDuration()
}
