package config

import (
	"encoding/json"
	"flag"
	"os"
	"slices"
	"strings"
	"testing"
	"unicode"
)

const schemaPath = "../docs/rules.schema.json"

var updateSchema = flag.Bool("update-schema", false, "rewrite "+schemaPath)

// An object is a piece of JSON Schema.
type object = map[string]any

var describedSections = []section{
	nodeSection, limitSection, replacesSection, planSection, historySection, meterSection, weightSection, learnSection, growthSection, responseSection,
	banSection, accelerationSection, entrySection, addressSection, settleSection, priceSection,
}

func definitionName(section string) string {
	return strings.ReplaceAll(strings.TrimPrefix(section, "a "), " ", "_")
}

// anyCase matches words as the parser does. JSON Schema's expressions have no flag for that.
func anyCase(words ...string) object {
	var pattern strings.Builder
	for _, r := range strings.Join(words, "|") {
		if unicode.IsLetter(r) {
			pattern.WriteString("[" + string(r) + string(unicode.ToUpper(r)) + "]")
		} else {
			pattern.WriteRune(r)
		}
	}
	return object{"type": "string", "pattern": "^(" + pattern.String() + ")$"}
}

// schema also takes null for a value that is not needed, which the parser reads as absent.
func (f form) schema() object {
	types := func(names ...string) []string {
		if f.needed {
			return names
		}
		return append(names, "null")
	}
	number := func(bound string, least int) object {
		return object{"type": types("number", "string"), bound: least, "maximum": int64(MaxAmount / One), "pattern": `^\+?[0-9.][0-9a-fA-FoxX_.+-]*$`}
	}
	switch f.kind {
	case textForm:
		return object{"type": types("string", "number", "boolean")}
	case textsForm:
		return object{"type": types("array", "string", "number", "boolean"), "minItems": 1, "items": needed(plain(textForm)).schema()}
	case boolForm:
		return object{"anyOf": []object{{"type": types("boolean")}, anyCase("true", "false", "yes", "no", "on", "off", "y", "n")}}
	case amountForm:
		return number("minimum", 0)
	case positiveForm:
		return number("exclusiveMinimum", 0)
	case amountOrSkipForm:
		return object{"anyOf": []object{number("minimum", 0), {"const": "skip"}, anyCase("skip")}}
	case wholeForm:
		return object{"type": types("integer", "string"), "minimum": 1, "pattern": `^[0-9][0-9_.eE+]*$`}
	case durationForm:
		return object{"type": types("string"), "pattern": `^[0-9.]+(d|ns|us|µs|ms|s|m|h)([0-9.]+(ns|us|µs|ms|s|m|h))*$`}
	case choiceForm:
		return object{"anyOf": []object{{"enum": f.words}, anyCase(f.words...), {"type": "null"}}}
	case dataForm:
		return object{"type": types("object")}
	case sectionForm:
		return object{"allOf": []object{{"$ref": "#/definitions/" + definitionName(f.section)}}}
	case positiveOrSectionForm:
		return object{"anyOf": []object{plain(positiveForm).schema(), within(f.section).schema()}}
	case boolOrSectionForm:
		return object{"anyOf": []object{plain(boolForm).schema(), within(f.section).schema()}}
	case listForm:
		list := object{"type": types("array"), "items": f.item.schema()}
		if f.item.section == limitSection.name {
			list["maxItems"] = maxLimitsInList
		}
		return list
	default:
		return object{"type": types("object"), "additionalProperties": f.item.schema()}
	}
}

func (s section) schema() object {
	properties, required := object{}, []string{}
	for _, e := range s.entries {
		property := e.form.schema()
		property["description"], properties[e.name] = e.description, property
		if e.form.needed {
			required = append(required, e.name)
		}
	}
	schema := object{"type": []string{"object", "null"}, "properties": properties, "additionalProperties": false, "required": required}
	switch s.name {
	case limitSection.name:
		schema["anyOf"] = []object{{"required": []string{"unit"}}, {"required": []string{"unlimited"}}, {"required": []string{"max_concurrent"}}}
		schema["dependencies"] = map[string][]string{"per": {"name"}, "max_growth": {"meter"}, "lease": {"max_concurrent"}}
	case nodeSection.name:
		schema["not"] = object{"type": "object", "required": []string{"rate_limit", "rate_limits"}}
	case weightSection.name:
		schema["oneOf"] = []object{{"required": []string{"weight"}}, {"required": []string{"expr"}}}
	}
	return schema
}

func TestSchemaFileIsCurrent(t *testing.T) {
	schema, definitions := domainSection.schema(), object{}
	for _, s := range describedSections {
		definitions[definitionName(s.name)] = s.schema()
	}
	schema["$schema"], schema["title"], schema["definitions"] = "http://json-schema.org/draft-07/schema#", "Tollgate rules", definitions
	want, err := json.MarshalIndent(schema, "", "  ")
	if want = append(want, '\n'); err == nil && *updateSchema {
		err = os.WriteFile(schemaPath, want, 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	if got, _ := os.ReadFile(schemaPath); !slices.Equal(got, want) {
		t.Error("the schema is out of date; run: go test ./config -run SchemaFile -update-schema")
	}
}
