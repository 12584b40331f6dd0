package envoycheck

import (
	"strconv"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/durationpb"
)

// decode fills one of go-control-plane's messages from a part, and reports what does not fit at
// its own line. protojson would know no line, would need every extension's type to be linked in,
// and refuses some forms that Envoy takes: a list of one without brackets, an enumeration in
// lower case, and a duration as a map.
//
// A field that the message lacks is passed over, since it may be a newer Envoy's.
func decode(from part, into proto.Message) { decodeMessage(from, into.ProtoReflect()) }

func decodeMessage(from part, into protoreflect.Message) {
	if from.IsScalar() {
		decodeShortForm(from, into)
		return
	}
	if from.IsList() {
		from.Faultf("%s must be a map of keys and values", from.Name())
	}
	known := into.Descriptor().Fields()
	for name, value := range from.fields() {
		field := known.ByName(protoreflect.Name(name))
		if field == nil {
			field = known.ByJSONName(name)
		}
		if field != nil && value.Present() && !field.IsMap() {
			decodeField(value, into, field)
		}
	}
}

// decodeShortForm reads a message that is written as a single value.
func decodeShortForm(from part, into protoreflect.Message) {
	message := into.Descriptor()
	isWellKnown := message.ParentFile().Package() == "google.protobuf"
	switch {
	case isWellKnown && message.Name() == "Duration":
		length, err := time.ParseDuration(from.text())
		inSeconds := strings.TrimLeft(from.text(), "0123456789.") == "s"
		if err != nil || !inSeconds {
			from.Faultf("%s must be in seconds, such as 0.25s, not %.40q", from.Name(), from.text())
		}
		proto.Merge(into.Interface(), durationpb.New(length))
	case isWellKnown && message.Fields().ByName("value") != nil:
		decodeField(from, into, message.Fields().ByName("value"))
	case isWellKnown:
		// It is free-form data, which the check never reads.
	default:
		from.Faultf("%s must be a map of keys and values", from.Name())
	}
}

func decodeField(from part, into protoreflect.Message, field protoreflect.FieldDescriptor) {
	isMessage := field.Message() != nil
	switch {
	case field.IsList() && isMessage:
		list := into.Mutable(field).List()
		for _, item := range from.items() {
			decodeMessage(item, list.AppendMutable().Message())
		}
	case field.IsList():
		// The check reads no list of single values.
	case isMessage:
		decodeMessage(from, into.Mutable(field).Message())
	default:
		if value := decodeScalar(from, field); value.IsValid() {
			into.Set(field, value)
		}
	}
}

// decodeScalar returns an invalid value for a kind that the check never reads.
func decodeScalar(from part, field protoreflect.FieldDescriptor) protoreflect.Value {
	switch field.Kind() {
	case protoreflect.StringKind:
		return protoreflect.ValueOfString(from.Text())
	case protoreflect.BoolKind:
		return protoreflect.ValueOfBool(from.Bool())
	case protoreflect.EnumKind:
		if named := field.Enum().Values().ByName(protoreflect.Name(strings.ToUpper(from.Text()))); named != nil {
			return protoreflect.ValueOfEnum(named.Number())
		}
		// A name that we do not know may be a newer Envoy's, and reads as the default.
		number, _ := strconv.ParseInt(from.Text(), 10, 32)
		return protoreflect.ValueOfEnum(protoreflect.EnumNumber(number))
	case protoreflect.Uint32Kind:
		return protoreflect.ValueOfUint32(uint32(decodeNumber(from)))
	case protoreflect.Uint64Kind:
		return protoreflect.ValueOfUint64(uint64(decodeNumber(from)))
	case protoreflect.Int32Kind:
		return protoreflect.ValueOfInt32(int32(decodeNumber(from)))
	case protoreflect.Int64Kind:
		return protoreflect.ValueOfInt64(int64(decodeNumber(from)))
	default:
		return protoreflect.Value{}
	}
}

// decodeNumber reads a float, since tools that pass a config through JSON write 1e+06 and 1.0.
func decodeNumber(from part) float64 {
	number, err := strconv.ParseFloat(from.Text(), 64)
	if err != nil && from.IsScalar() {
		from.Faultf("%s must be a number, not %.40q", from.Name(), from.text())
	}
	return number
}
