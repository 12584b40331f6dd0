package yamlfile

import (
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v4"

	"github.com/tollgate-rls/tollgate/config/internal/suggest"
)

type source struct {
	*Reader
	file string
}

// A Value is a place in a document, which may be absent. Its methods report a
// value of the wrong kind and return a zero, so that reading can go on and find
// every fault.
type Value struct {
	source *source
	node   *yaml.Node
	name   string
}

func (v Value) child(name string, node *yaml.Node) Value {
	if node.Kind == yaml.AliasNode {
		node = node.Alias
	}
	return Value{v.source, node, name}
}

// Present reports whether the value was given and is not null.
func (v Value) Present() bool {
	return v.node != nil && (v.node.Kind != yaml.ScalarNode || v.node.ShortTag() != "!!null")
}

// IsScalar reports whether the value is present and neither a list nor a map.
func (v Value) IsScalar() bool { return v.Present() && v.node.Kind == yaml.ScalarNode }

// Quoted reports whether the value was written as a string on purpose.
func (v Value) Quoted() bool { return v.node.Style != 0 }

// Name returns the key that the value stands under.
func (v Value) Name() string { return v.name }

// Where returns the value's file and line.
func (v Value) Where() string {
	if v.node.Line == 0 {
		return v.source.file
	}
	return fmt.Sprintf("%s:%d", v.source.file, v.node.Line)
}

// Faultf reports a fault at the value.
func (v Value) Faultf(format string, args ...any) {
	v.source.report(&v.source.Faults, v.fault(format, args))
}

// Warnf reports a warning at the value.
func (v Value) Warnf(format string, args ...any) {
	v.source.report(&v.source.Warnings, v.fault(format, args))
}

func (v Value) fault(format string, args []any) Fault {
	return Fault{v.source.file, v.node.Line, v.node.Column, fmt.Sprintf(format, args...)}
}

func (v Value) is(kind yaml.Kind, description string) bool {
	if v.Present() && v.node.Kind != kind {
		v.Faultf("%s must be %s", v.name, description)
		return false
	}
	return v.Present()
}

// Text returns a scalar as it was typed.
func (v Value) Text() string {
	if !v.is(yaml.ScalarNode, "a single value") {
		return ""
	}
	return v.node.Value
}

// Bool accepts the spellings of YAML 1.1, as envoyproxy/ratelimit does.
func (v Value) Bool() bool {
	value, ok := parseBool(v.Text())
	if !ok && v.IsScalar() {
		v.Faultf("%s must be true or false, not %.40q", v.name, v.node.Value)
	}
	return value
}

func parseBool(text string) (value, ok bool) {
	switch strings.ToLower(text) {
	case "true", "yes", "on", "y":
		return true, true
	case "false", "no", "off", "n":
		return false, true
	}
	return false, false
}

// Choice returns the index of the value among words, in any case, or fallback.
func (v Value) Choice(words []string, fallback int) int {
	text := v.Text()
	if !v.IsScalar() {
		return fallback
	}
	if i := slices.Index(words, strings.ToLower(text)); i >= 0 {
		return i
	}
	v.Faultf("unknown %s %.40q; %s", v.name, text, suggest.Hint(text, words))
	return fallback
}

// List returns the items of a list.
func (v Value) List() []Value {
	if !v.is(yaml.SequenceNode, "a list, with - before each item") {
		return nil
	}
	items, name := make([]Value, len(v.node.Content)), "each item of "+v.name
	for i, item := range v.node.Content {
		items[i] = v.child(name, item)
	}
	return items
}

// OneOrMore returns the items of a list, or a scalar as a list of one.
func (v Value) OneOrMore() []Value {
	if v.IsScalar() {
		return []Value{v}
	}
	return v.List()
}

// A Field is one entry of a map.
type Field struct{ Key, Value Value }

// Fields is a map with its merge keys resolved.
type Fields []Field

// Get returns the value under a key.
func (f Fields) Get(key string) Value {
	for i := range f {
		if f[i].Value.name == key {
			return f[i].Value
		}
	}
	return Value{name: key}
}

// Map returns the entries of a map. Its own keys win over merged ones, and
// earlier merges over later.
func (v Value) Map() (fields Fields, ok bool) {
	if !v.is(yaml.MappingNode, "a map of keys and values") {
		return nil, false
	}
	fields = make(Fields, 0, len(v.node.Content)/2)
	index := make(map[string]int)
	var merged []Value
	for i := 0; i < len(v.node.Content); i += 2 {
		key := v.child("a key", v.node.Content[i])
		field := Field{key, v.child(key.Text(), v.node.Content[i+1])}
		at, repeated := index[field.Value.name]
		switch {
		case field.Value.name == "<<" && field.Value.node.Kind == yaml.SequenceNode:
			merged = append(merged, field.Value.List()...)
		case field.Value.name == "<<":
			merged = append(merged, field.Value)
		case !repeated:
			index[field.Value.name], fields = len(fields), append(fields, field)
		case v.source.Lenient:
			key.Warnf("%q is given twice; the first is ignored", field.Value.name)
			fields[at] = field
		default:
			key.Faultf("%q is given twice; the first is on line %d", field.Value.name, fields[at].Key.node.Line)
		}
	}
	for _, base := range merged {
		inherited, _ := base.Map()
		for _, field := range inherited {
			if _, own := index[field.Value.name]; !own {
				index[field.Value.name], fields = len(fields), append(fields, field)
			}
		}
	}
	return fields, true
}
