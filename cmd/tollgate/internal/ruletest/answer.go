package ruletest

import (
	"cmp"
	"slices"
	"strings"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server"
)

// answerTexts reads, for each key of a step that expects a text, that text from an answer.
var answerTexts = map[string]func(*server.OfflineAnswer) string{
	"action": actionOf,
	"rule":   ruleOf,
	"limit":  func(answer *server.OfflineAnswer) string { return metadataOf(answer, "limit") },
	"reason": func(answer *server.OfflineAnswer) string { return metadataOf(answer, "reason") },
	"body":   func(answer *server.OfflineAnswer) string { return string(answer.Response.GetRawBody()) },
}

func isAllowed(answer *server.OfflineAnswer) bool {
	return answer.Response.GetOverallCode() == rlsv3.RateLimitResponse_OK
}

// metadataOf returns a text of the answer's dynamic metadata, or "". An offline replica
// always writes the metadata of its decisions, whatever the settings say.
func metadataOf(answer *server.OfflineAnswer, key string) string {
	return answer.Response.GetDynamicMetadata().GetFields()[key].GetStringValue()
}

// actionOf returns the action that the metadata names, or else works it out from the answer.
func actionOf(answer *server.OfflineAnswer) string {
	if action := metadataOf(answer, "action"); action != "" {
		return action
	}
	if !isAllowed(answer) {
		return config.Deny.String()
	}
	if answer.Held > 0 {
		return config.Delay.String()
	}
	return "allow"
}

// ruleOf returns the rule that the metadata names, or else the first that the call met.
func ruleOf(answer *server.OfflineAnswer) string {
	return cmp.Or(metadataOf(answer, "rule"), answer.Rule)
}

// headerOf returns all the values of a header, from among those for the client and those
// for the upstream.
func headerOf(answer *server.OfflineAnswer, name string) string {
	headers := slices.Concat(answer.Response.GetResponseHeadersToAdd(), answer.Response.GetRequestHeadersToAdd())
	var values []string
	for _, header := range headers {
		if strings.EqualFold(header.GetKey(), name) {
			values = append(values, header.GetValue())
		}
	}
	return strings.Join(values, ", ")
}
