package config

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"go.yaml.in/yaml/v4"
)

// schemaChecker returns a function that holds YAML to the committed schema.
func schemaChecker(t *testing.T) func(text string) error {
	schema, err := jsonschema.NewCompiler().Compile(schemaPath)
	if err != nil {
		t.Fatal(err)
	}
	return func(text string) error {
		for document := range strings.SplitSeq(text, "\n---\n") {
			var value any
			if err := yaml.Unmarshal([]byte(document), &value); err != nil {
				t.Fatal(err)
			}
			if err := schema.Validate(value); err != nil {
				return err
			}
		}
		return nil
	}
}

func TestSchemaTakesEveryExample(t *testing.T) {
	check, found := schemaChecker(t), 0
	fenced := regexp.MustCompile("(?s)```yaml\n(.*?)```")
	inConfigMap := regexp.MustCompile(`(?m)\.yaml: \|\n( +domain:.*\n(?:    .*\n)+)`)
	isRules := regexp.MustCompile(`(?m)^ *descriptors:`)
	err := filepath.WalkDir("..", func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if entry.IsDir() && (entry.Name() == ".git" || entry.Name() == ".tools") {
			return fs.SkipDir
		}
		finder := fenced
		switch {
		case entry.Name() == "rules.yaml":
			finder = regexp.MustCompile(`(?s)(.+)`)
		case strings.HasPrefix(filepath.ToSlash(path), "../examples/") && filepath.Ext(path) == ".yaml":
			finder = inConfigMap
		case filepath.Ext(path) != ".md":
			return nil
		}
		text, err := os.ReadFile(path)
		for _, match := range finder.FindAllStringSubmatch(string(text), -1) {
			// Docs also show YAML of other kinds, which the parser does not take either.
			if _, err := Parse([]File{{path, []byte(match[1])}}, RuleOptions{}); err != nil && finder == fenced || !isRules.MatchString(match[1]) {
				continue
			}
			found++
			if err := check(match[1]); err != nil {
				t.Errorf("%s: %v", path, err)
			}
		}
		return err
	})
	if err != nil || found < 15 {
		t.Errorf("%d examples were found: %v", found, err)
	}
}

func TestSchemaAndParserAgree(t *testing.T) {
	check := schemaChecker(t)
	node := func(keys string) string { return "{domain: d, descriptors: [{key: k, " + keys + "}]}" }
	limit := func(keys string) string { return node("rate_limit: {unit: day, requests_per_unit: 5, " + keys + "}") }
	for valid, texts := range map[bool][]string{
		true: {
			node("value: 404, shadow_mode: yes"), node("rate_limit: {unit: MINUTE, requests_per_unit: '1_000'}"),
			node("rate_limit: {unlimited: true}"), node("rate_limit: , descriptors: "), limit("hidden: true, name: n, per: user"),
		},
		false: {
			"descriptors: []", "{domain: d, descriptors: {key: k}}", "{domain: d, descriptors: [{value: v}]}",
			"{domain: d, meters: {m: {weights: [{match: {a: b}}]}}}", "{domain: d, meters: {m: {default: free}}}",
			node("ratelimit: {}"), node("value: [a, b]"), node("shadow_mode: maybe"), node("plan: {default: free}"),
			node("rate_limit: {unit: days, requests_per_unit: 5}"), node("rate_limit: {requests_per_unit: 5}"),
			node("rate_limit: {unit: day, requests_per_unit: -1}"), node("rate_limit: {unit: day, requests_per_unit: many}"),
			node("rate_limit: {unlimited: true}, rate_limits: [{unlimited: true}]"),
			limit("burst: 0"), limit("unit_multiplier: 1.5"), limit("algorithm: gcra"), limit("per: [user]"), limit("cost: 2"),
			limit("on_exceeded: flag"), limit("on_exceeded: {action: delay, max_delay: 500}"),
		},
	} {
		for _, text := range texts {
			_, parserErr := Parse([]File{{"rules", []byte(text)}}, RuleOptions{})
			if schemaErr := check(text); (parserErr == nil) != valid || (schemaErr == nil) != valid {
				t.Errorf("%s\nthe parser says %v\nthe schema says %v", text, parserErr, schemaErr)
			}
		}
	}
}
