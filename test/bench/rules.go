package main

import (
	"fmt"
	"strings"
)

// ruleFile is in the format that Tollgate and envoyproxy/ratelimit share. more
// is added to each limit.
func (w workload) ruleFile(more string) string {
	if w.plan {
		return w.planFile()
	}
	limit := fmt.Sprintf("unit: day, requests_per_unit: %d%s", w.limit, more)
	var file strings.Builder
	file.WriteString("domain: bench\n")
	file.WriteString("descriptors:\n")
	for i := range w.rules {
		fmt.Fprintf(&file, "- {key: a, value: '%d', rate_limit: {%s}}\n", i, limit)
	}
	for _, key := range w.descriptors {
		fmt.Fprintf(&file, "- {key: %s, rate_limit: {%s}}\n", key, limit)
	}
	return file.String()
}

// planRules are a rate, a month of requests and a month of a meter. They are given more keys for
// the meter, and whether to keep history.
const planRules = `domain: bench
meters: {tokens: {default: 500%s}}
plans:
  pro:
  - {name: rate, unit: second, requests_per_unit: 100}
  - {name: requests, unit: month, calendar: UTC, requests_per_unit: 1000000}
  - {name: tokens, unit: month, calendar: UTC, requests_per_unit: 1000000000, meter: tokens}
descriptors: [{key: a, plan: {by: a, default: pro, history: %t}}]
`

// usedTokens is what each call is settled at.
const usedTokens = 320

func (w workload) planFile() string {
	if w.generated {
		return fmt.Sprintf(planRules, ", settle: {body: usage.total_tokens}", false) + "entries: {a: {query: user}}\n"
	}
	return fmt.Sprintf(planRules, "", w.billed)
}

// limitadorFile has the same limits in Limitador's format.
func (w workload) limitadorFile() (file string) {
	const format = "- {namespace: bench, max_value: %d, seconds: 86400, conditions: [], variables: ['descriptors[%d].%s']}\n"
	for i, key := range w.descriptors {
		file += fmt.Sprintf(format, w.limit, i, key)
	}
	return file
}

// policyFile puts every key on the plan.
func (w workload) policyFile() string {
	consumers := make([]string, w.keys)
	for i := range consumers {
		consumers[i] = fmt.Sprintf(`{"domain": "bench", "id": "%d", "plan": "pro"}`, i)
	}
	return `{"version": 1, "consumers": [` + strings.Join(consumers, ",") + `]}`
}
