package config

import (
	"cmp"
	"fmt"
	"strconv"

	xdsv3 "github.com/envoyproxy/go-control-plane/ratelimit/config/ratelimit/v3"
	"go.yaml.in/yaml/v4"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/anypb"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/tollgate-rls/tollgate/config/internal/yamlfile"
)

// parseResources reads xDS resources as the documents they would be in a file.
// Their fields have the names of rule keys, so one parser checks both.
func parseResources(resources []*anypb.Any, options RuleOptions) (*Rules, error) {
	p := newParser(options)
	var documents []yamlfile.Value
	for _, resource := range resources {
		var domain xdsv3.RateLimitConfig
		if err := resource.UnmarshalTo(&domain); err != nil {
			return nil, fmt.Errorf("an xDS resource is not a RateLimitConfig: %w", err)
		}
		source := fmt.Sprintf("xDS resource %q", cmp.Or(domain.GetName(), domain.GetDomain()))
		domain.Name = ""
		documents = append(documents, p.reader.Root(source, messageNode(domain.ProtoReflect())))
	}
	return p.parse(documents)
}

func messageNode(message protoreflect.Message) *yaml.Node {
	if data, ok := message.Interface().(*structpb.Struct); ok {
		return dataNode(structpb.NewStructValue(data))
	}
	node := &yaml.Node{Kind: yaml.MappingNode}
	fields := message.Descriptor().Fields()
	for i := range fields.Len() {
		// A limit of 0 is meant, though protobuf cannot tell it from none.
		if field := fields.Get(i); message.Has(field) || field.Name() == "requests_per_unit" {
			node.Content = append(node.Content, textNode(string(field.Name())), fieldNode(field, message.Get(field)))
		}
	}
	return node
}

func fieldNode(field protoreflect.FieldDescriptor, value protoreflect.Value) *yaml.Node {
	switch {
	case field.IsList():
		node := &yaml.Node{Kind: yaml.SequenceNode}
		for i := range value.List().Len() {
			node.Content = append(node.Content, messageNode(value.List().Get(i).Message()))
		}
		return node
	case field.Message() != nil:
		return messageNode(value.Message())
	case field.Enum() != nil:
		if known := field.Enum().Values().ByNumber(value.Enum()); known != nil {
			return textNode(string(known.Name()))
		}
	}
	return textNode(value.String())
}

func dataNode(value *structpb.Value) *yaml.Node {
	node := &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!null"}
	switch kind := value.GetKind().(type) {
	case *structpb.Value_StringValue:
		return textNode(kind.StringValue)
	case *structpb.Value_BoolValue:
		node.Tag, node.Value = "!!bool", strconv.FormatBool(kind.BoolValue)
	case *structpb.Value_NumberValue:
		node.Tag, node.Value = "!!float", strconv.FormatFloat(kind.NumberValue, 'e', -1, 64)
	case *structpb.Value_ListValue:
		node = &yaml.Node{Kind: yaml.SequenceNode}
		for _, item := range kind.ListValue.GetValues() {
			node.Content = append(node.Content, dataNode(item))
		}
	case *structpb.Value_StructValue:
		node = &yaml.Node{Kind: yaml.MappingNode}
		for key, item := range kind.StructValue.GetFields() {
			node.Content = append(node.Content, textNode(key), dataNode(item))
		}
	}
	return node
}

func textNode(text string) *yaml.Node {
	return &yaml.Node{Kind: yaml.ScalarNode, Style: yaml.DoubleQuotedStyle, Tag: "!!str", Value: text}
}
