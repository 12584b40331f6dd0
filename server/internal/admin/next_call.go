package admin

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/usertext"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

// This file puts the answers of dry runs into words.

// viewOutcome shows the answer to one call.
func viewOutcome(outcome decision.Outcome) adminapi.NextCall {
	next := adminapi.NextCall{
		Verdict:     outcome.Verdict,
		Summary:     summaryOf(outcome),
		WaitSeconds: decision.Seconds(outcome.Wait),
		Reason:      outcome.Reason,
		Outage:      outcome.Outage,
	}
	if c := outcome.Check; c != nil {
		next.Limit = c.Limit.Label
		next.Holder = c.Holder
	}
	return next
}

func summaryOf(outcome decision.Outcome) string {
	c := outcome.Check
	length := "for " + usertext.Roughly(max(decision.Seconds(outcome.Wait), 1))
	switch {
	case c == nil:
	case c.Cause == decision.NoPlace, c.Cause == decision.WaitCutShort && c.Limit.Algorithm == backend.Concurrent:
		length = "until a place is free"
	case outcome.Wait == 0:
		length = "at all times"
	case outcome.Reason != "" && c.Cause != decision.Banned:
		length += ", by " + outcome.Reason
	}

	switch {
	case outcome.Verdict == adminapi.Held:
		return "held " + length
	case outcome.Verdict == adminapi.WouldBeThrottled:
		return "would be throttled " + length
	case outcome.Verdict == adminapi.Never:
		return "always denied: " + whyNever[c.Cause]
	case outcome.Verdict == adminapi.Throttled && c != nil && c.Cause == decision.Banned:
		return "banned, and denied " + length
	case outcome.Verdict == adminapi.Throttled:
		return "throttled " + length
	case c == nil:
		return "passes"
	case c.Limit.OnExceeded.Action == config.Degrade:
		return "passes, degraded"
	}
	return "passes, flagged"
}

var whyNever = map[decision.Cause]string{
	decision.ZeroLimit: "the amount is 0",
	decision.TooHeavy:  "it is over max_weight",
	decision.TooLarge:  "it asks for more than a full bucket holds",
}

// bySeverity orders verdicts for choosing the one to show. Throttled is after Never, since
// calls that can pass again matter more than a kind that never does.
var bySeverity = []adminapi.Verdict{adminapi.Passes, adminapi.WouldBeThrottled, adminapi.Held, adminapi.Never, adminapi.Throttled}

func compareOutcomes(x, y decision.Outcome) int {
	named := func(outcome decision.Outcome) int {
		if outcome.Check == nil {
			return 0
		}
		return 1
	}
	return cmp.Or(
		cmp.Compare(slices.Index(bySeverity, x.Verdict), slices.Index(bySeverity, y.Verdict)),
		cmp.Compare(x.Wait, y.Wait),
		cmp.Compare(named(x), named(y)))
}

// worstOf returns the outcome that speaks for some runs, of which there is at least one.
func worstOf(runs []run) decision.Outcome {
	return slices.MaxFunc(runs, func(x, y run) int { return compareOutcomes(x.outcome, y.outcome) }).outcome
}

// nextCallOf sums up the answers to the kinds of call that one caller makes.
func nextCallOf(runs []run, masked bool) adminapi.NextCall {
	next := viewOutcome(worstOf(runs))
	passes := func(r run) bool { return !r.outcome.Verdict.Denies() }
	if !next.Verdict.Denies() || !slices.ContainsFunc(runs, passes) {
		return next
	}
	var passing, denied []string
	for _, r := range runs {
		one := viewOutcome(r.outcome)
		one.Call = callLabel(&r, runs, masked)
		isListed := func(other adminapi.NextCall) bool { return other.Call == one.Call && other.Verdict == one.Verdict }
		if slices.ContainsFunc(next.Calls, isListed) {
			continue
		}
		next.Calls = append(next.Calls, one)
		if passes(r) {
			passing = append(passing, one.Call)
		} else {
			denied = append(denied, one.Call)
		}
	}
	next.Verdict = adminapi.SomePass
	next.Summary = fmt.Sprintf("some calls pass (%s), and some are %s (%s)", listCalls(passing), next.Summary, listCalls(denied))
	return next
}

func listCalls(labels []string) string {
	const mostListed = 3
	if len(labels) > mostListed {
		return strings.Join(labels[:mostListed], "; ") + " and more"
	}
	return strings.Join(labels, "; ")
}

// callLabel returns what tells one run's call from the others'.
func callLabel(r *run, runs []run, masked bool) string {
	var parts []string
	for _, entry := range r.entries() {
		lacksIt := func(other run) bool { return !slices.Contains(other.entries(), entry) }
		part := wordEntries([]descriptors.Entry{entry}, masked && r.isRecalled)
		if slices.ContainsFunc(runs, lacksIt) && !slices.Contains(parts, part) {
			parts = append(parts, part)
		}
	}
	hits := r.mostHits()
	if slices.ContainsFunc(runs, func(other run) bool { return other.mostHits() != hits }) {
		parts = append(parts, fmt.Sprintf("hits: %d", hits))
	}
	return cmp.Or(strings.Join(parts, " "), "with no further entry")
}

func (r *run) mostHits() (most uint64) {
	call := &r.d.Call
	for i := range call.Descriptors {
		most = max(most, call.HitsOf(&call.Descriptors[i]))
	}
	return most
}

// wordEntries writes entries as key=value,key=value.
func wordEntries(entries []descriptors.Entry, masked bool) string {
	const mostBytes = 128
	parts := make([]string, len(entries))
	for i, entry := range entries {
		if masked {
			entry.Value = adminapi.Mask
		}
		parts[i] = usertext.Excerpt(entry.Key, mostBytes) + "=" + usertext.Excerpt(entry.Value, mostBytes)
	}
	return strings.Join(parts, ",")
}
