package main

import (
	"strings"
	"testing"
)

func TestStrictFailsOnWarnings(t *testing.T) {
	inFolder(t, "good", testedRules, "odd", "domain: d\ndescriptors: [{key: k, rate_limit: {unit: day}}]")
	for args, want := range map[string]string{
		"odd":           "OK: 1 domain, 1 warning\n",
		"--strict odd":  "FAIL: 1 warning, with --strict\n",
		"--strict good": "OK: 1 domain, 0 warnings\n",
	} {
		if output, ok := execute(strings.Fields("check " + args)...); ok != strings.HasPrefix(want, "OK") || !strings.HasSuffix(output, want) {
			t.Errorf("%s:\n%s", args, output)
		}
	}
}
