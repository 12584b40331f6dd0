package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestOnlyRatelimitsSyntaxWarnsOfReplacingInShadowMode(t *testing.T) {
	const rules = `domain: d
descriptors:
- {key: a, rate_limit: {name: n, unit: day, requests_per_unit: 10}}
- {key: b, shadow_mode: true, rate_limit: {replaces: [{name: n}], unit: day, requests_per_unit: 10}}`
	for _, ratelimitSyntax := range []bool{false, true} {
		warnings := fmt.Sprint(mustParse(t, rules, RuleOptions{RatelimitSyntax: ratelimitSyntax}).Warnings)
		if strings.Contains(warnings, "neither is enforced") != ratelimitSyntax {
			t.Errorf("with RatelimitSyntax %v, the warnings are %s", ratelimitSyntax, warnings)
		}
	}
}
