package config

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/tollgate-rls/tollgate/internal/bans"
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// actionWords are the actions, and then shadow, which is a denial that is not enforced.
var actionWords = append(slices.Clone(actionNames), "shadow")

func readResponse(v yamlfile.Value) Response {
	fields, ok := responseSection.read(v)
	if !ok {
		return Response{}
	}
	r := Response{Body: fields.Get("body").Text(), Notify: fields.Get("notify").Bool(), Ban: readBan(fields.Get("ban"))}
	if word := fields.Get("action").Choice(actionWords, int(Deny)); word < len(actionNames) {
		r.Action = Action(word)
	} else {
		r.Shadow = true
	}
	headers, _ := fields.Get("headers").Map()
	for _, header := range headers {
		name := strings.ToLower(header.Value.Name())
		if !httpguts.ValidHeaderFieldName(name) {
			header.Key.Faultf("%.60q is not a valid header name", name)
		}
		r.Headers = append(r.Headers, Header{name, readName(header.Value)})
	}

	if r.Action == Degrade {
		r.Class = readName(responseSection.require(v, fields, "class"))
	} else {
		forbid(fields, "is for action: degrade", "class")
	}
	if r.Action == Delay {
		r.MaxDelay = readDuration(responseSection.require(v, fields, "max_delay"), time.Hour)
	} else {
		forbid(fields, "is for action: delay", "max_delay")
	}
	if r.Action > Delay {
		forbid(fields, "is sent with a denial, and this action allows the call", "body", "headers")
		forbid(fields, "follows denials, and this action allows the call", "ban")
	}
	return r
}

func readBan(v yamlfile.Value) *bans.Policy {
	const mostDenials, longest, usualMax = 1000, 365 * 24 * time.Hour, 24 * time.Hour
	fields, ok := banSection.read(v)
	if !ok {
		return nil
	}
	p := &bans.Policy{
		After:  int(readWhole(banSection.require(v, fields, "after"), 1, mostDenials)),
		Within: readDuration(fields.Get("within"), longest),
		For:    readDuration(banSection.require(v, fields, "for"), longest),
		Factor: readAmount(fields.Get("factor"), One).Float(),
		Max:    readDuration(fields.Get("max"), longest),
	}
	if p.After > 1 {
		banSection.require(v, fields, "within")
	}
	p.Within = max(p.Within, time.Millisecond)
	switch {
	case p.Factor < 1:
		fields.Get("factor").Faultf("factor must be at least 1")
	case p.Max > 0 && p.Max < p.For:
		fields.Get("max").Faultf("max must be at least %v, the length of the first ban", p.For)
	case p.Factor > 1:
		p.Max = cmp.Or(p.Max, max(p.For, usualMax))
	default:
		p.Max = cmp.Or(p.Max, p.For)
	}
	return p
}
