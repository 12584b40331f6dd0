package config

import (
	"cmp"
	"fmt"
	"strconv"

	xdsv3 "github.com/envoyproxy/go-control-plane/ratelimit/config/ratelimit/v3"
	"go.yaml.in/yaml/v4"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/anypb"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// parseResources reads xDS resources as the documents they would be in a file.
// Their fields have the names of rule keys, so one parser checks both.
func parseResources(resources []*anypb.Any, options RuleOptions) (*Rules, error) {
	p := newParser(options)
	var documents []yamlfile.Value
	for _, resource := range resources {
		document, err := transcriber{&p.reader}.resource(resource)
		if p.reader.Err != nil {
			// The budget has refused, which is no fault of the resource.
			return nil, p.reader.Err
		}
		if err != nil {
			return nil, fmt.Errorf("an xDS resource is not a RateLimitConfig: %w", err)
		}
		documents = append(documents, document)
	}
	return p.parse(documents)
}

// A transcriber writes protobuf messages as the nodes of a YAML document.
type transcriber struct{ *yamlfile.Reader }

// resource returns a resource as a document. It has no lines, so faults give its name.
func (t transcriber) resource(resource *anypb.Any) (yamlfile.Value, error) {
	var domain xdsv3.RateLimitConfig
	if !resource.MessageIs(&domain) {
		// This fails, with an error that names both types.
		return yamlfile.Value{}, resource.UnmarshalTo(&domain)
	}
	root, err := t.encoded(resource.GetValue(), &domain, 0)
	if err != nil {
		return yamlfile.Value{}, err
	}
	name := cmp.Or(domain.GetName(), domain.GetDomain())
	return t.Root(fmt.Sprintf("xDS resource %q", name), root), nil
}

// encoded transcribes a domain or a descriptor from its wire form. It decodes all but the
// descriptors below it into scratch. Those it takes one at a time, since decoded they are
// many times their size.
func (t transcriber) encoded(data []byte, scratch proto.Message, depth int) (yamlfile.Node, error) {
	const (
		// Two bytes can be a message, which then has to be transcribed.
		messageCost = 512
		costPerByte = 64
	)
	descriptorsField := scratch.ProtoReflect().Descriptor().Fields().ByName("descriptors").Number()
	var otherFields []byte
	var children []yamlfile.Node
	for len(data) > 0 {
		number, wireType, size := protowire.ConsumeField(data)
		if size < 0 {
			return yamlfile.Node{}, protowire.ParseError(size)
		}
		field := data[:size]
		data = data[size:]

		if number != descriptorsField || wireType != protowire.BytesType {
			otherFields = append(otherFields, field...)
			continue
		}
		if depth > maxLevels {
			// One level too many is enough for the parser to refuse the rules.
			continue
		}
		_, _, tagSize := protowire.ConsumeTag(field)
		value, _ := protowire.ConsumeBytes(field[tagSize:])
		child, err := t.encoded(value, new(xdsv3.RateLimitDescriptor), depth+1)
		if err != nil {
			return yamlfile.Node{}, err
		}
		children = append(children, child)
	}

	if !t.Spend(messageCost + len(otherFields)*costPerByte) {
		return yamlfile.Node{}, t.Err
	}
	if err := proto.Unmarshal(otherFields, scratch); err != nil {
		return yamlfile.Node{}, err
	}
	pairs := t.fields(scratch.ProtoReflect())
	if children != nil {
		pairs = append(pairs, t.Text("descriptors"), t.List(children))
	}
	return t.Map(pairs), nil
}

func (t transcriber) message(message protoreflect.Message) yamlfile.Node {
	// Metadata is written as the data that it stands for, not as the fields of a Struct.
	if data, ok := message.Interface().(*structpb.Struct); ok {
		return t.data(structpb.NewStructValue(data))
	}
	return t.Map(t.fields(message))
}

// fields returns the names and values of a message's fields in turn.
func (t transcriber) fields(message protoreflect.Message) (pairs []yamlfile.Node) {
	_, isResource := message.Interface().(*xdsv3.RateLimitConfig)
	fields := message.Descriptor().Fields()
	for i := range fields.Len() {
		field := fields.Get(i)
		if isResource && field.Name() == "name" {
			// The name of a resource is for xDS, and is no rule key.
			continue
		}
		// A limit of 0 is meant, though protobuf cannot tell it from none.
		if message.Has(field) || field.Name() == "requests_per_unit" {
			pairs = append(pairs, t.Text(string(field.Name())), t.field(field, message.Get(field)))
		}
	}
	return pairs
}

func (t transcriber) field(field protoreflect.FieldDescriptor, value protoreflect.Value) yamlfile.Node {
	switch {
	case field.IsList():
		items := make([]yamlfile.Node, value.List().Len())
		for i := range items {
			items[i] = t.message(value.List().Get(i).Message())
		}
		return t.List(items)
	case field.Message() != nil:
		return t.message(value.Message())
	case field.Enum() != nil:
		// A number without a name is written as it is, for the parser to refuse.
		if known := field.Enum().Values().ByNumber(value.Enum()); known != nil {
			return t.Text(string(known.Name()))
		}
	}
	return t.Text(value.String())
}

// data transcribes free-form metadata, so that the parser reads back the same types.
func (t transcriber) data(value *structpb.Value) yamlfile.Node {
	var children []yamlfile.Node
	switch kind := value.GetKind().(type) {
	case *structpb.Value_StringValue:
		return t.Text(kind.StringValue)
	case *structpb.Value_BoolValue:
		return t.Scalar(&yaml.Node{Tag: "!!bool", Value: strconv.FormatBool(kind.BoolValue)})
	case *structpb.Value_NumberValue:
		return t.Scalar(&yaml.Node{Tag: "!!float", Value: strconv.FormatFloat(kind.NumberValue, 'e', -1, 64)})
	case *structpb.Value_ListValue:
		for _, item := range kind.ListValue.GetValues() {
			children = append(children, t.data(item))
		}
		return t.List(children)
	case *structpb.Value_StructValue:
		for key, item := range kind.StructValue.GetFields() {
			children = append(children, t.Text(key), t.data(item))
		}
		return t.Map(children)
	}
	return yamlfile.Node{}
}
