package decision

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"google.golang.org/protobuf/types/known/structpb"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/usertext"
	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

// This file is the headers and metadata that exist only for envoyproxy/ratelimit's sake.

// appendLimitHeaders describes the status that envoyproxy/ratelimit would: the
// last ordinary one that is over, or else the first with the least remaining.
func (d *Decision) appendLimitHeaders(headers []config.Header, names *config.LimitHeaders) []config.Header {
	var chosen *wire.Status
	least := uint32(math.MaxUint32)
	for i := range d.Response.Statuses {
		status := &d.Response.Statuses[i]
		if status.Unit == 0 || d.isBypassed(i) {
			// The status describes no limit that bears on the call.
			continue
		}
		if status.Over && !d.IsQuota(i) {
			chosen = status
			least = 0
		} else if status.Remaining < least {
			chosen = status
			least = status.Remaining
		}
	}
	if chosen == nil {
		return headers
	}
	return appendStatusHeaders(headers, names, strconv.FormatUint(uint64(chosen.Amount), 10), chosen)
}

// addPerUnitHeaders describes, for each period, the limit with the least remaining.
func (d *Decision) addPerUnitHeaders() {
	var least []wire.Status
	for i := range d.Checks {
		if !d.Checks[i].isAdvertised() || d.Checks[i].countsPlaces() || d.isBypassed(d.Checks[i].Item) {
			continue
		}
		status := d.Checks[i].status()
		j := slices.IndexFunc(least, func(s wire.Status) bool {
			return s.Unit == status.Unit && s.Multiplier == status.Multiplier
		})
		if j < 0 && len(least) < maxPolicies {
			least = append(least, status)
		} else if j >= 0 && status.Remaining < least[j].Remaining {
			least[j] = status
		}
	}
	for _, status := range least {
		unit := status.Unit.String()
		period := strings.ToUpper(unit[:1]) + unit[1:] + "s"
		if status.Multiplier > 1 {
			period = strconv.FormatUint(uint64(status.Multiplier), 10) + period
		}
		d.addHeader("RateLimit-Limit-"+period, strconv.FormatUint(uint64(status.Amount), 10))
		d.addHeader("RateLimit-Remaining-"+period, strconv.FormatUint(uint64(status.Remaining), 10))
	}
}

// addRequest echoes the call as envoyproxy/ratelimit does.
func (d *Decision) addRequest() {
	text := func(s string) *structpb.Value { return structpb.NewStringValue(usertext.Printable(s)) }
	var all structpb.ListValue
	for _, descriptor := range d.Call.Descriptors {
		var entries structpb.ListValue
		for _, entry := range descriptor.Entries {
			entries.Values = append(entries.Values, text(entry.Key+"="+entry.Value))
		}
		fields := map[string]*structpb.Value{"entries": structpb.NewListValue(&entries)}
		if o := descriptor.Override; o != nil {
			limit := fmt.Sprintf("requests_per_unit:%d unit:%s", o.Amount, strings.ToUpper(config.Unit(o.Unit).String()))
			// Protobuf's text form leaves out a field that is zero.
			fields["limit"] = text(strings.TrimPrefix(limit, "requests_per_unit:0 "))
		}
		if descriptor.HasHits {
			fields["hitsAddend"] = structpb.NewNumberValue(float64(descriptor.Hits))
		}
		all.Values = append(all.Values, structpb.NewStructValue(&structpb.Struct{Fields: fields}))
	}
	d.setMetadata("domain", text(d.Call.Domain))
	d.setMetadata("descriptors", structpb.NewListValue(&all))
	if d.Call.Hits > 0 {
		d.setMetadata("hitsAddend", structpb.NewNumberValue(float64(d.Call.Hits)))
	}
}

// addPassedBackends lists each backend and model that has room, for Envoy AI Gateway to route by.
func (d *Decision) addPassedBackends() {
	if d.Over {
		return
	}
	type pair struct{ backend, model string }
	var candidates []pair
	leftOut := map[pair]bool{{}: true}
	var hasQuotas bool
	for i, status := range d.Response.Statuses {
		var p pair
		p.backend, p.model = d.Call.Descriptors[i].Backend()
		hasQuotas = hasQuotas || d.InQuotaGroup(i)
		if !status.Over {
			candidates = append(candidates, p)
		} else if d.IsQuota(i) {
			leftOut[p] = true
		}
	}
	if !hasQuotas {
		return
	}

	var passed structpb.ListValue
	for _, p := range candidates {
		if leftOut[p] {
			continue
		}
		leftOut[p] = true // so that it is listed once
		passed.Values = append(passed.Values, structpb.NewStructValue(&structpb.Struct{Fields: map[string]*structpb.Value{
			"backend_name":        structpb.NewStringValue(usertext.Printable(p.backend)),
			"model_name_override": structpb.NewStringValue(usertext.Printable(p.model)),
		}}))
	}
	if len(passed.Values) > 0 {
		d.setMetadata("passedBackends", structpb.NewListValue(&passed))
	}
}
