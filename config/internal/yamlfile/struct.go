package yamlfile

import (
	"math"

	"go.yaml.in/yaml/v4"
	"google.golang.org/protobuf/types/known/structpb"
)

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

func (v Value) data() *structpb.Value {
	switch {
	case !v.Present():
		return structpb.NewNullValue()
	case v.node.Kind == yaml.MappingNode:
		return structpb.NewStructValue(&structpb.Struct{Fields: v.Struct().GetFields()})
	case v.node.Kind == yaml.SequenceNode:
		list := &structpb.ListValue{}
		for _, item := range v.List() {
			list.Values = append(list.Values, item.data())
		}
		return structpb.NewListValue(list)
	case v.Quoted():
		return structpb.NewStringValue(v.node.Value)
	}
	if truth, ok := parseBool(v.node.Value); ok {
		return structpb.NewBoolValue(truth)
	}
	// JSON has no way to write the numbers that are left as text here.
	var number float64
	if tag := v.node.ShortTag(); (tag == "!!int" || tag == "!!float") && v.node.Decode(&number) == nil &&
		!math.IsNaN(number) && !math.IsInf(number, 0) {
		return structpb.NewNumberValue(number)
	}
	return structpb.NewStringValue(v.node.Value)
}
