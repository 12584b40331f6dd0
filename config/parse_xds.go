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
		var domain xdsv3.RateLimitConfig
		var root yamlfile.Node
		var err error
		if resource.MessageIs(&domain) {
			root, err = transcriber{&p.reader}.encoded(resource.GetValue(), &domain, 0)
		} else {
			err = resource.UnmarshalTo(&domain) // for its words
		}
		if p.reader.Err != nil {
			return nil, p.reader.Err
		}
		if err != nil {
			return nil, fmt.Errorf("an xDS resource is not a RateLimitConfig: %w", err)
		}
		documents = append(documents, p.reader.Root(fmt.Sprintf("xDS resource %q", cmp.Or(domain.GetName(), domain.GetDomain())), root))
	}
	return p.parse(documents)
}

// A transcriber writes messages as nodes.
type transcriber struct{ *yamlfile.Reader }

// encoded decodes all of a message but its descriptors into a scratch one. Those it
// takes one at a time, since decoded they are many times their size.
func (t transcriber) encoded(data []byte, scratch proto.Message, depth int) (none yamlfile.Node, err error) {
	// Two bytes can be a message, which then has to be transcribed.
	const messageCost, costPerByte = 512, 64
	nested := scratch.ProtoReflect().Descriptor().Fields().ByName("descriptors").Number()
	var own []byte
	var children []yamlfile.Node
	for len(data) > 0 {
		number, kind, size := protowire.ConsumeField(data)
		switch {
		case size < 0:
			return none, protowire.ParseError(size)
		case number != nested || kind != protowire.BytesType:
			own = append(own, data[:size]...)
		case depth <= maxLevels: // one level too many is enough for the parser to refuse
			_, _, tagSize := protowire.ConsumeTag(data)
			value, _ := protowire.ConsumeBytes(data[tagSize:])
			child, err := t.encoded(value, new(xdsv3.RateLimitDescriptor), depth+1)
			if err != nil {
				return none, err
			}
			children = append(children, child)
		}
		data = data[size:]
	}
	if !t.Spend(messageCost + len(own)*costPerByte) {
		return none, t.Err
	}
	if err := proto.Unmarshal(own, scratch); err != nil {
		return none, err
	}
	pairs := t.fields(scratch.ProtoReflect())
	if children != nil {
		pairs = append(pairs, t.Text("descriptors"), t.List(children))
	}
	return t.Map(pairs), nil
}

func (t transcriber) message(message protoreflect.Message) yamlfile.Node {
	if data, ok := message.Interface().(*structpb.Struct); ok {
		return t.data(structpb.NewStructValue(data))
	}
	return t.Map(t.fields(message))
}

func (t transcriber) fields(message protoreflect.Message) (pairs []yamlfile.Node) {
	_, isResource := message.Interface().(*xdsv3.RateLimitConfig)
	fields := message.Descriptor().Fields()
	for i := range fields.Len() {
		switch field := fields.Get(i); {
		case isResource && field.Name() == "name": // no rule key
		// A limit of 0 is meant, though protobuf cannot tell it from none.
		case message.Has(field) || field.Name() == "requests_per_unit":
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
		if known := field.Enum().Values().ByNumber(value.Enum()); known != nil {
			return t.Text(string(known.Name()))
		}
	}
	return t.Text(value.String())
}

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
