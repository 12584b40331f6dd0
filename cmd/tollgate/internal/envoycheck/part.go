package envoycheck

import (
	"iter"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// A part is a value of a file, which may be absent. Its methods find no fault with a value of
// another kind, since most of an Envoy config is not ours to judge.
type part struct{ yamlfile.Value }

// fields yields the keys and values of a map.
func (p part) fields() iter.Seq2[string, part] {
	return func(yield func(string, part) bool) {
		if !p.IsMap() {
			return
		}
		fields, _ := p.Map()
		for _, field := range fields {
			if !yield(field.Value.Name(), part{field.Value}) {
				return
			}
		}
	}
}

// get follows a path of fields, which are given in snake_case.
func (p part) get(path ...string) part {
	if len(path) == 0 {
		return p
	}
	for name, value := range p.fields() {
		if isField(name, path[0]) {
			return value.get(path[1:]...)
		}
	}
	return part{}
}

// isField reports whether a key is a field's name, in snake_case or in camelCase.
func isField(key, name string) bool {
	return key == name || strings.EqualFold(key, strings.ReplaceAll(name, "_", ""))
}

func (p part) has(name string) bool { return p.get(name).Present() }

// or returns another part in place of one that is absent.
func (p part) or(other part) part {
	if p.Present() {
		return p
	}
	return other
}

// items returns the items of a list. Envoy takes any other value for a list of one.
func (p part) items() []part {
	if !p.Present() {
		return nil
	}
	if !p.IsList() {
		return []part{p}
	}
	var items []part
	for _, item := range p.List() {
		items = append(items, part{item})
	}
	return items
}

// children returns the values of a map, or the items of a list.
func (p part) children() []part {
	if p.IsList() {
		return p.items()
	}
	var values []part
	for _, value := range p.fields() {
		values = append(values, value)
	}
	return values
}

// walk visits a part and then, if visit returns true, all that is in it.
func (p part) walk(visit func(part) bool) {
	if !visit(p) {
		return
	}
	for _, child := range p.children() {
		child.walk(visit)
	}
}

// text returns a scalar, or "" for anything else.
func (p part) text() string {
	if !p.IsScalar() {
		return ""
	}
	return p.Text()
}

// unpack returns the name and the fields of a typed config. The name is "" if it has none.
func (p part) unpack() (typeName string, body part) {
	url := p.get("@type").text()
	if strings.HasSuffix(url, ".TypedStruct") {
		url = p.get("type_url").text()
		p = p.get("value").or(p)
	}
	return url[strings.LastIndexByte(url, '/')+1:], p
}

// firstItem returns the first item of a list, which is absent if there is none.
func (p part) firstItem() part {
	items := p.items()
	if len(items) == 0 {
		return part{}
	}
	return items[0]
}
