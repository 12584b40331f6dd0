package yamlfile

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// A source is the file that a Value is from, and the Reader that holds it.
type source struct {
	*Reader
	file string
}

// A Value is a part of a document, which may be absent. Its methods report a
// value of the wrong kind and return a zero, so that reading can go on and find
// every fault. An absent value reads as a zero too, and is no fault.
//
// The Value that Fields.Get returns for a missing key is in no file. So Faultf, Warnf,
// Where and Spend must not be called on it: report such a fault at the map.
type Value struct {
	source *source
	node   Node
	name   string // what faults call it
}

func (v Value) child(name string, i int) Value {
	return Value{
		source: v.source,
		node:   v.source.nodes.at(v.node.first + uint32(i)),
		name:   name,
	}
}

// text is only for a scalar.
func (v Value) text() string { return v.source.texts.at(v.node.first) }

// Present reports whether the value was given and is not null.
func (v Value) Present() bool { return v.node.kind != null }

// IsScalar reports whether the value is present and neither a list nor a map.
func (v Value) IsScalar() bool { return v.node.kind.isScalar() }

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
	return Fault{
		File:    v.source.file,
		Line:    int(v.node.line),
		Column:  int(v.node.column),
		Message: fmt.Sprintf(format, args...),
	}
}

// checkKind returns whether the value is present and of the right kind. If it is present
// and of another, it reports what the value must be.
func (v Value) checkKind(isRight bool, description string) bool {
	if !v.Present() {
		return false
	}
	if !isRight {
		v.Faultf("%s must be %s", v.name, description)
	}
	return isRight
}

// Text returns a scalar as it was typed.
func (v Value) Text() string {
	if !v.checkKind(v.IsScalar(), "a single value") {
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

// Choice returns the index of the value among words, in any case. It returns fallback for
// a value that is absent, and for one that it reports as a fault.
func (v Value) Choice(words []string, fallback int) int {
	// Text comes first, since it is what reports a list or a map.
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

// childCost is the bytes of a Value, and of what its reader usually makes of it. It is
// spent each time that a collection is read, so an alias costs as much as a copy would.
const childCost = 160

// List returns the items of a list.
func (v Value) List() []Value {
	if !v.checkKind(v.node.kind == list, "a list, with - before each item") {
		return nil
	}
	count := int(v.node.count)
	if !v.Spend(count * childCost) {
		return nil
	}
	items := make([]Value, count)
	name := "each item of " + v.name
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

// Get returns the value under a key, which is absent if there is no such key.
func (f Fields) Get(key string) Value {
	for i := range f {
		if f[i].Value.name == key {
			return f[i].Value
		}
	}
	return Value{name: key}
}

// mergeKey is YAML's key for a map, or a list of maps, whose entries are to be taken over.
const mergeKey = "<<"

// Map returns the entries of a map. Its own keys win over merged ones, and earlier merges
// over later. It is not ok if the value is absent or no map, or if the Budget has refused.
func (v Value) Map() (fields Fields, ok bool) {
	if !v.checkKind(v.node.kind == mapping, "a map of keys and values") {
		return nil, false
	}
	count := int(v.node.count)
	if !v.Spend(count * childCost) {
		return nil, false
	}

	fields = make(Fields, 0, count/2)
	indexOf := make(map[string]int)
	var merged []Value
	for i := 0; i < count; i += 2 {
		key := v.child("a key", i)
		name := key.Text()
		field := Field{Key: key, Value: v.child(name, i+1)}
		earlier, isRepeated := indexOf[name]
		switch {
		case name == mergeKey && field.Value.node.kind == list:
			merged = append(merged, field.Value.List()...)
		case name == mergeKey:
			merged = append(merged, field.Value)
		case !isRepeated:
			indexOf[name] = len(fields)
			fields = append(fields, field)
		case v.source.Lenient:
			key.Warnf("%q is given twice; the first is ignored", name)
			fields[earlier] = field
		default:
			key.Faultf("%q is given twice; the first is on line %d", name, fields[earlier].Key.node.line)
		}
	}

	// Merges come last, so that the map's own keys win even if they are written after one.
	for _, base := range merged {
		inherited, _ := base.Map()
		for _, field := range inherited {
			if _, taken := indexOf[field.Value.name]; !taken {
				indexOf[field.Value.name] = len(fields)
				fields = append(fields, field)
			}
		}
	}
	return fields, true
}
