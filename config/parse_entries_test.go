package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestAnEntryThatEnvoyCouldNotReadIsReported(t *testing.T) {
	for entry, want := range map[string]string{
		`{header: "x)%"}`:            "header must be a name",
		`{query: ""}`:                "query must not be empty",
		`{metadata: user}`:           "NAMESPACE:KEY",
		`{paths: {}}`:                "at least one",
		`{paths: {"/a*b": x}}`:       "* only at its end",
		`{paths: {/a: ""}}`:          "needs a value",
		`{paths: {"/*": x, /a: y}}`:  `"/a" is never used`,
		`{value: x, header: x-user}`: "cannot go with",
	} {
		text := "domain: d\ndescriptors: [{key: k}]\nentries: {k: " + entry + "}"
		rules, err := Parse([]File{{Name: "rules", Data: []byte(text)}}, DefaultSettings().RuleOptions)
		got := fmt.Sprint(err)
		if err == nil {
			got = fmt.Sprint(rules.Warnings)
		}
		if !strings.Contains(got, want) {
			t.Errorf("%s: got %s, want %q", entry, got, want)
		}
	}
}
