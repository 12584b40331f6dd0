package ruletest

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

var expectationKeys = []string{"allowed", "action", "rule", "limit", "reason", "body", "headers", "remaining", "held"}

// none stands for a rule, limit, reason, body or header that the answer lacks.
const none = "none"

// An expectation compares one thing about a step's answers.
type expectation struct {
	where, what string
	compare     func(*outcome) (expected, actual string)
}

// answerTexts are the expectations that are plain text of the step's last answer.
var answerTexts = map[string]func(*Answer) string{
	"action": actionOf,
	"rule":   func(a *Answer) string { return cmp.Or(a.metadata("rule"), a.Rule) },
	"limit":  func(a *Answer) string { return a.metadata("limit") },
	"reason": func(a *Answer) string { return a.metadata("reason") },
	"body":   func(a *Answer) string { return string(a.GetRawBody()) },
}

func actionOf(a *Answer) string {
	switch action := a.metadata("action"); {
	case action != "":
		return action
	case !a.allowed():
		return config.Deny.String()
	case a.Held > 0:
		return config.Delay.String()
	}
	return "allow"
}

func (r *testReader) readExpectations(fields yamlfile.Fields, calls int) (expected []expectation) {
	for _, field := range fields {
		v := field.Value
		switch name := v.Name(); {
		case !v.Present():
		case name == "allowed":
			expected = append(expected, expectAllowed(v, calls))
		case name == "held":
			expected = append(expected, expectHeld(v))
		case name == "headers":
			for _, header := range readNamed(v) {
				expected = append(expected, expectHeader(header))
			}
		case name == "remaining" && v.IsScalar():
			expected = append(expected, expectRemaining(v, ""))
		case name == "remaining":
			for _, limit := range readNamed(v) {
				expected = append(expected, expectRemaining(limit.Value, limit.Value.Name()))
			}
		case answerTexts[name] != nil:
			expected = append(expected, expectText(v.Where(), name, v.Text(), answerTexts[name]))
		}
	}
	r.expects = r.expects || len(expected) > 0
	return expected
}

func expectText(where, what, text string, of func(*Answer) string) expectation {
	show := func(text string) string {
		if text == "" || text == none {
			return none
		}
		return strconv.Quote(text)
	}
	return expectation{where, what, func(o *outcome) (string, string) { return show(text), show(of(o.last)) }}
}

// expectAllowed takes a count, or true for all and false for none.
func expectAllowed(v yamlfile.Value, calls int) expectation {
	all, count := strings.EqualFold(v.Text(), "true"), 0
	if !all && !strings.EqualFold(v.Text(), "false") {
		count = int(readWhole(v, 0, 0, uint64(calls)))
	}
	return expectation{v.Where(), "allowed", func(o *outcome) (string, string) {
		expected := count
		if all {
			expected = o.calls
		}
		return fmt.Sprintf("%d of %d", expected, o.calls), fmt.Sprintf("%d of %d", o.allowed, o.calls)
	}}
}

func expectHeld(v yamlfile.Value) expectation {
	held := readDuration(v).Round(time.Millisecond)
	return expectation{v.Where(), "held", func(o *outcome) (string, string) {
		return held.String(), o.longestHold.Round(time.Millisecond).String()
	}}
}

// expectHeader looks among the headers for the client and those for the upstream.
func expectHeader(header yamlfile.Field) expectation {
	name := strings.ToLower(header.Value.Name())
	if !header.Value.Present() {
		header.Key.Faultf("%s has no value; write %s for a header that must be absent", name, none)
	}
	return expectText(header.Key.Where(), "header "+name, header.Value.Text(), func(a *Answer) string {
		var values []string
		for _, h := range slices.Concat(a.GetResponseHeadersToAdd(), a.GetRequestHeadersToAdd()) {
			if strings.EqualFold(h.GetKey(), name) {
				values = append(values, h.GetValue())
			}
		}
		return strings.Join(values, ", ")
	})
}

// expectRemaining rounds down to as many places as were written, since a bucket
// that is refilling seldom holds a round number.
func expectRemaining(v yamlfile.Value, limit string) expectation {
	expected := readAmount(v)
	_, places, _ := strings.Cut(v.Text(), ".")
	grain := max(config.One/config.Amount(math.Pow10(min(len(places), 6))), 1)
	what := "remaining"
	if limit != "" {
		what += " of " + limit
	}
	return expectation{v.Where(), what, func(o *outcome) (string, string) {
		var applied []string
		for _, level := range o.last.Levels {
			if limit == "" || level.Limit == limit {
				return expected.String(), (level.Remaining / grain * grain).String()
			}
			applied = append(applied, strconv.Quote(level.Limit))
		}
		return expected.String(), "no such limit; the call met " + cmp.Or(strings.Join(applied, ", "), none)
	}}
}
