package yamlfile

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/usertext"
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
	node   Node
	name   string
}

func (v Value) child(name string, i int) Value {
	return Value{v.source, v.source.nodes.at(v.node.first + uint32(i)), name}
}

func (v Value) text() string { return v.source.texts.at(v.node.first) }

// Present reports whether the value was given and is not null.
func (v Value) Present() bool { return v.node.kind != null }

// IsScalar reports whether the value is present and neither a list nor a map.
func (v Value) IsScalar() bool { return v.Present() && v.node.kind < list }

// Quoted reports whether the value was written as a string on purpose.
func (v Value) Quoted() bool { return v.node.quoted }

// Spend reports whether there is memory for some bytes more, to read a value that is present.
func (v Value) Spend(bytes int) bool { return v.source.Spend(bytes) }

// Name returns the key that the value stands under.
func (v Value) Name() string { return v.name }

// Where returns the value's file and line.
func (v Value) Where() string {
	if v.node.line == 0 {
		return v.source.file
	}
	return fmt.Sprintf("%s:%d", v.source.file, v.node.line)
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
	return Fault{v.source.file, int(v.node.line), int(v.node.column), fmt.Sprintf(format, args...)}
}

func (v Value) is(right bool, description string) bool {
	if v.Present() && !right {
		v.Faultf("%s must be %s", v.name, description)
		return false
	}
	return v.Present()
}

// Text returns a scalar as it was typed.
func (v Value) Text() string {
	if !v.is(v.IsScalar(), "a single value") {
		return ""
	}
	return v.text()
}

// Bool accepts the spellings of YAML 1.1, as envoyproxy/ratelimit does.
func (v Value) Bool() bool {
	value, ok := parseBool(v.Text())
	if !ok && v.IsScalar() {
		v.Faultf("%s must be true or false, not %.40q", v.name, v.text())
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
	v.Faultf("unknown %s %.40q; %s", v.name, text, usertext.Hint(text, words))
	return fallback
}

// childCost is for a Value and for what is usually made of it.
const childCost = 160

// List returns the items of a list.
func (v Value) List() []Value {
	if !v.is(v.node.kind == list, "a list, with - before each item") || !v.Spend(int(v.node.count)*childCost) {
		return nil
	}
	items, name := make([]Value, int(v.node.count)), "each item of "+v.name
	for i := range items {
		items[i] = v.child(name, i)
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
	if !v.is(v.node.kind == mapping, "a map of keys and values") || !v.Spend(int(v.node.count)*childCost) {
		return nil, false
	}
	fields = make(Fields, 0, int(v.node.count)/2)
	index := make(map[string]int)
	var merged []Value
	for i := 0; i < int(v.node.count); i += 2 {
		key := v.child("a key", i)
		field := Field{key, v.child(key.Text(), i+1)}
		at, repeated := index[field.Value.name]
		switch {
		case field.Value.name == "<<" && field.Value.node.kind == list:
			merged = append(merged, field.Value.List()...)
		case field.Value.name == "<<":
			merged = append(merged, field.Value)
		case !repeated:
			index[field.Value.name], fields = len(fields), append(fields, field)
		case v.source.Lenient:
			key.Warnf("%q is given twice; the first is ignored", field.Value.name)
			fields[at] = field
		default:
			key.Faultf("%q is given twice; the first is on line %d", field.Value.name, fields[at].Key.node.line)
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
