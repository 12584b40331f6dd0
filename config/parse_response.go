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

// readResponse reads on_exceeded. Without it, a call over the limit is plainly denied.
func readResponse(v yamlfile.Value) Response {
	const longestDelay = time.Hour
	fields, ok := responseSection.read(v)
	if !ok {
		return Response{}
	}
	r := Response{
		Body:   fields.Get("body").Text(),
		Notify: fields.Get("notify").Bool(),
		Ban:    readBan(fields.Get("ban")),
	}
	r.Action, r.Shadow = readAction(fields.Get("action"))
	r.Headers = readHeaders(fields.Get("headers"))

	if r.Action == Degrade {
		r.Class = readName(responseSection.require(v, fields, "class"))
	} else {
		forbid(fields, "is for action: degrade", "class")
	}
	if r.Action == Delay {
		r.MaxDelay = readDuration(responseSection.require(v, fields, "max_delay"), longestDelay)
	} else {
		forbid(fields, "is for action: delay", "max_delay")
	}
	if r.Action.alwaysAllows() {
		forbid(fields, "is sent with a denial, and this action allows the call", "body", "headers")
		forbid(fields, "follows denials, and this action allows the call", "ban")
	}
	return r
}

func readAction(v yamlfile.Value) (action Action, shadow bool) {
	word := readWord(v, actionWords)
	if word == "shadow" {
		return Deny, true
	}
	return Action(slices.Index(actionNames, word)), false
}

// readHeaders gives names in lower case, as HTTP/2 has them.
func readHeaders(v yamlfile.Value) (headers []Header) {
	fields, _ := v.Map()
	for _, field := range fields {
		name := strings.ToLower(field.Value.Name())
		if !httpguts.ValidHeaderFieldName(name) {
			field.Key.Faultf("%.60q is not a valid header name", name)
		}
		headers = append(headers, Header{Name: name, Value: readName(field.Value)})
	}
	return headers
}

// readBan returns nil if the limit bans nobody.
func readBan(v yamlfile.Value) *bans.Policy {
	const (
		mostDenials = 1000
		longest     = 365 * 24 * time.Hour
		// defaultMax is for bans that grow. Those that do not need no more than their length.
		defaultMax = 24 * time.Hour
	)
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

	// Any span holds one denial, so only a ban after several has to give one. The policy
	// still gets a span above zero.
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
		p.Max = cmp.Or(p.Max, max(p.For, defaultMax))
	default:
		p.Max = cmp.Or(p.Max, p.For)
	}
	return p
}
