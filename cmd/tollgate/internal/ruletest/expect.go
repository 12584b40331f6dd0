package ruletest

import (
	"cmp"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
	"github.com/tollgate-rls/tollgate/server"
)

var expectationKeys = []string{"allowed", "action", "rule", "limit", "reason", "body", "headers", "remaining", "held"}

// none stands for a rule, limit, reason, body or header that the answer lacks.
const none = "none"

// An expectation compares one thing about a step's answers. "allowed" and "held" are about
// all of its calls, and the rest are about the last.
type expectation struct {
	where string
	// what names the thing in a failure.
	what string
	// compare puts both sides into words. The expectation is met if they are equal.
	compare func(*outcome) (expected, actual string)
}

// readExpectations reads those of a step that makes at most some number of calls. They keep
// the order of the file, and so do their failures.
func (r *testReader) readExpectations(step yamlfile.Fields, calls int) []expectation {
	var expected []expectation
	for _, field := range step {
		// A key without a value is a fault already.
		if field.Value.Present() {
			expected = append(expected, expectationsOf(field.Value, calls)...)
		}
	}
	if len(expected) > 0 {
		r.expectsSomething = true
	}
	return expected
}

// expectationsOf returns those under one key of a step, or none if the key is for something else.
func expectationsOf(v yamlfile.Value, calls int) []expectation {
	var expected []expectation
	switch key := v.Name(); {
	case key == "allowed":
		expected = append(expected, expectAllowed(v, calls))
	case key == "held":
		expected = append(expected, expectHeld(v))
	case key == "headers":
		for _, header := range readNamed(v) {
			expected = append(expected, expectHeader(header))
		}
	case key == "remaining" && v.IsScalar():
		expected = append(expected, expectRemaining(v, ""))
	case key == "remaining":
		for _, limit := range readNamed(v) {
			expected = append(expected, expectRemaining(limit.Value, limit.Value.Name()))
		}
	case answerTexts[key] != nil:
		expected = append(expected, expectText(v.Where(), key, v.Text(), answerTexts[key]))
	}
	return expected
}

func expectText(where, what, text string, textOf func(*server.OfflineAnswer) string) expectation {
	compare := func(o *outcome) (expected, actual string) {
		return quoteOrNone(text), quoteOrNone(textOf(o.last))
	}
	return expectation{where: where, what: what, compare: compare}
}

// quoteOrNone gives no text and the word none the same form, so that they compare equal.
func quoteOrNone(text string) string {
	if text == "" || text == none {
		return none
	}
	return strconv.Quote(text)
}

// expectAllowed takes a count, or true for all and false for none.
func expectAllowed(v yamlfile.Value, mostCalls int) expectation {
	wantsAll := strings.EqualFold(v.Text(), "true")
	wantsNone := strings.EqualFold(v.Text(), "false")
	count := 0
	if !wantsAll && !wantsNone {
		count = int(readWhole(v, 0, 0, uint64(mostCalls)))
	}

	compare := func(o *outcome) (expected, actual string) {
		wanted := count
		if wantsAll {
			// For a step that returns receipts, only the outcome knows how many that is.
			wanted = o.calls
		}
		return fmt.Sprintf("%d of %d", wanted, o.calls), fmt.Sprintf("%d of %d", o.allowed, o.calls)
	}
	return expectation{where: v.Where(), what: "allowed", compare: compare}
}

// expectHeld compares the longest wait of any call, to the nearest millisecond.
func expectHeld(v yamlfile.Value) expectation {
	held := readDuration(v).Round(time.Millisecond)
	compare := func(o *outcome) (expected, actual string) {
		return held.String(), o.longestHold.Round(time.Millisecond).String()
	}
	return expectation{where: v.Where(), what: "held", compare: compare}
}

func expectHeader(header yamlfile.Field) expectation {
	name := strings.ToLower(header.Value.Name())
	if !header.Value.Present() {
		header.Key.Faultf("%s has no value; write %s for a header that must be absent", name, none)
	}
	return expectText(header.Key.Where(), "header "+name, header.Value.Text(), func(answer *server.OfflineAnswer) string {
		return headerOf(answer, name)
	})
}

// expectRemaining compares what a limit has left. With no limit named, it takes the one that
// speaks for the call, which is the first of the answer's levels.
func expectRemaining(v yamlfile.Value, limit string) expectation {
	amount := readAmount(v)
	precision := precisionOf(v.Text())
	what := "remaining"
	if limit != "" {
		what += " of " + limit
	}

	compare := func(o *outcome) (expected, actual string) {
		var met []string
		for _, level := range o.last.Levels {
			if limit == "" || level.Limit == limit {
				// A bucket that is refilling seldom holds a round number, so what it holds
				// is rounded down to as many decimals as the test wrote.
				rounded := level.Remaining / precision * precision
				return amount.String(), rounded.String()
			}
			met = append(met, strconv.Quote(level.Limit))
		}
		return amount.String(), "no such limit; the call met " + cmp.Or(strings.Join(met, ", "), none)
	}
	return expectation{where: v.Where(), what: what, compare: compare}
}

// precisionOf returns the worth of a number's last digit: 1 for 87, and 0.01 for 60.06.
func precisionOf(number string) config.Amount {
	const maxDecimals = 6 // all that an Amount has
	_, fraction, _ := strings.Cut(number, ".")
	decimals := min(len(fraction), maxDecimals)
	return max(config.One/config.Amount(math.Pow10(decimals)), 1)
}
