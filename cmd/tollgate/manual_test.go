package main

import (
	"os"
	"regexp"
	"strings"
	"testing"
)

func TestThePageOnTestingShowsWhatHappens(t *testing.T) {
	page, err := os.ReadFile("../../docs/testing.md")
	if err != nil {
		t.Fatal(err)
	}
	blocks := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllStringSubmatch(string(page), -1)
	rules := blocks[0][1]
	edited := strings.NewReplacer("unit: hour", "unit: day", "  pro:", "  #").Replace(rules) +
		"  - {key: login, value: admin, rate_limit: {unit: hour, requests_per_unit: 50}}\n"
	inFolder(t, "rules.yaml", rules, "old.yaml", rules, "new.yaml", edited, "tests.yaml", blocks[1][1])
	if output, ok := execute("test", "--rules", "rules.yaml", "tests.yaml"); !ok {
		t.Error(output)
	}
	sessions := regexp.MustCompile(`    \$ tollgate (.*)\n((?:    .*\n)+)`).FindAllStringSubmatch(string(page), -1)
	for _, session := range sessions {
		want := regexp.MustCompile(`(?m)^    `).ReplaceAllString(session[2], "")
		if output, _ := execute(strings.Fields(session[1])...); output != want {
			t.Errorf("%s:\n%s", session[1], output)
		}
	}
	if len(sessions) < 2 {
		t.Errorf("only %d commands were found", len(sessions))
	}
}
