package yamlfile

import "google.golang.org/protobuf/types/known/structpb"

// Struct returns a map of free-form data, or nil if it is absent or empty.
func (v Value) Struct() *structpb.Struct {
	fields, _ := v.Map()
	if len(fields) == 0 {
		return nil
	}
	s := &structpb.Struct{Fields: make(map[string]*structpb.Value, len(fields))}
	for _, field := range fields {
		s.Fields[field.Value.name] = field.Value.data()
	}
	return s
}

// data converts a value of any kind. A scalar that is not quoted becomes a boolean or a
// number if it reads as one, and otherwise stays the text that was typed.
func (v Value) data() *structpb.Value {
	switch {
	case !v.Present():
		return structpb.NewNullValue()
	case v.node.kind == mapping:
		// Struct returns nil for an empty map, but inside other data that is still a map.
		return structpb.NewStructValue(&structpb.Struct{Fields: v.Struct().GetFields()})
	case v.node.kind == list:
		items := &structpb.ListValue{}
		for _, item := range v.List() {
			items.Values = append(items.Values, item.data())
		}
		return structpb.NewListValue(items)
	case v.Quoted():
		return structpb.NewStringValue(v.text())
	}
	if truth, ok := parseBool(v.text()); ok {
		return structpb.NewBoolValue(truth)
	}
	if number, ok := v.source.number(v.node); ok {
		return structpb.NewNumberValue(number)
	}
	return structpb.NewStringValue(v.text())
}
