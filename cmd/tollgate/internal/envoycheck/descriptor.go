package envoycheck

import (
	"cmp"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	routev3 "github.com/envoyproxy/go-control-plane/envoy/config/route/v3"
	metadatav3 "github.com/envoyproxy/go-control-plane/envoy/type/metadata/v3"
)

// A descriptor is one list of actions: all the descriptors that Envoy could make of it.
type descriptor struct {
	*routev3.RateLimit
	at      part
	entries []entry
	// isOpaque is set if it has an action of a kind that we do not know, and so could be anything.
	isOpaque bool
	// isSent is set if some filter sends it. Otherwise whyUnsent may say what keeps it back.
	isSent    bool
	whyUnsent string
}

// An entry is what one action adds to a descriptor.
type entry struct {
	at  part
	key string
	// value is "" if it depends on the request.
	value string
	// canBe, if set, says which values are possible.
	canBe func(value string) bool
	// isOptional is set if the descriptor can be sent without the entry.
	isOptional bool
	// hasDefault is set if it has a value even when its metadata is absent.
	hasDefault bool
	// metadata is where in the dynamic metadata the value is read, if it is.
	metadata *metadatav3.MetadataKey
	// expression is the CEL that gives the value, if any does.
	expression string
}

// descriptors reads a list of rate_limits. One that an alias repeats is read once.
func (e *envoyConfig) descriptors(list part) []*descriptor {
	var found []*descriptor
	for _, item := range list.items() {
		if !item.Present() {
			continue
		}
		if e.byPart[item] == nil {
			e.byPart[item] = e.readDescriptor(item)
			e.written = append(e.written, e.byPart[item])
		}
		found = append(found, e.byPart[item])
	}
	return found
}

func (e *envoyConfig) readDescriptor(at part) *descriptor {
	d := &descriptor{RateLimit: new(routev3.RateLimit), at: at}
	decode(at, d.RateLimit)
	for i, action := range at.get("actions").items() {
		made := e.readAction(d.GetActions()[i], action)
		made.at = action.or(at)
		d.entries = append(d.entries, made)
		if made.key == "" {
			d.isOpaque = true
		}
	}
	return d
}

// readAction returns an entry with no key for an action of an unknown kind.
func (e *envoyConfig) readAction(action *routev3.RateLimit_Action, at part) entry {
	switch kind := action.GetActionSpecifier().(type) {
	case *routev3.RateLimit_Action_SourceCluster_:
		return entry{key: "source_cluster"}
	case *routev3.RateLimit_Action_DestinationCluster_:
		return entry{key: "destination_cluster"}
	case *routev3.RateLimit_Action_RemoteAddress_:
		return entry{key: "remote_address", canBe: isAddress}
	case *routev3.RateLimit_Action_MaskedRemoteAddress_:
		return entry{key: "masked_remote_address", canBe: isMaskedBy(kind.MaskedRemoteAddress)}
	case *routev3.RateLimit_Action_RequestHeaders_:
		return entry{key: kind.RequestHeaders.GetDescriptorKey(), isOptional: kind.RequestHeaders.GetSkipIfAbsent()}
	case *routev3.RateLimit_Action_QueryParameters_:
		return entry{key: kind.QueryParameters.GetDescriptorKey(), isOptional: kind.QueryParameters.GetSkipIfAbsent()}
	case *routev3.RateLimit_Action_GenericKey_:
		return fixedEntry(kind.GenericKey, "generic_key", e.mayFormatValues)
	case *routev3.RateLimit_Action_HeaderValueMatch_:
		return fixedEntry(kind.HeaderValueMatch, "header_match", e.mayFormatValues)
	case *routev3.RateLimit_Action_QueryParameterValueMatch_:
		return fixedEntry(kind.QueryParameterValueMatch, "query_match", e.mayFormatValues)
	case *routev3.RateLimit_Action_RemoteAddressMatch_:
		return fixedEntry(kind.RemoteAddressMatch, "remote_address_match", true)
	case *routev3.RateLimit_Action_Metadata:
		return metadataEntry(kind.Metadata)
	case *routev3.RateLimit_Action_Extension:
		return extensionEntry(at.get("extension"))
	default:
		// dynamic_metadata is the deprecated form of metadata, and has the same fields.
		old := new(routev3.RateLimit_Action_MetaData)
		decode(at.get("dynamic_metadata"), old)
		return metadataEntry(old)
	}
}

// A fixedAction is one whose value is written in the config.
type fixedAction interface {
	GetDescriptorKey() string
	GetDescriptorValue() string
}

var substitution = regexp.MustCompile(`%[A-Z_]+[(:%]`)

func fixedEntry(action fixedAction, defaultKey string, isFormatted bool) entry {
	made := entry{key: cmp.Or(action.GetDescriptorKey(), defaultKey), value: action.GetDescriptorValue()}
	if isFormatted && substitution.MatchString(made.value) {
		made.value = ""
	}
	return made
}

func metadataEntry(action *routev3.RateLimit_Action_MetaData) entry {
	made := entry{
		key:        action.GetDescriptorKey(),
		isOptional: action.GetSkipIfAbsent() && action.GetDefaultValue() == "",
		hasDefault: action.GetDefaultValue() != "",
	}
	if action.GetSource() == routev3.RateLimit_Action_MetaData_DYNAMIC {
		made.metadata = action.GetMetadataKey()
	}
	return made
}

func extensionEntry(extension part) entry {
	typeName, body := extension.get("typed_config").unpack()
	switch {
	case strings.HasSuffix(typeName, "rate_limit_descriptors.expr.v3.Descriptor"):
		return entry{
			key:        body.get("descriptor_key").text(),
			isOptional: body.get("skip_if_error").Bool(),
			expression: body.get("text").text(),
		}
	case strings.HasSuffix(typeName, "Input"):
		// A matcher's input has no key of its own, so Envoy uses the extension's name.
		return entry{key: extension.get("name").text()}
	default:
		return entry{key: body.get("descriptor_key").text(), isOptional: true}
	}
}

func isAddress(value string) bool {
	_, err := netip.ParseAddr(value)
	return err == nil
}

func isMaskedBy(action *routev3.RateLimit_Action_MaskedRemoteAddress) func(string) bool {
	return func(value string) bool {
		network, err := netip.ParsePrefix(value)
		if err != nil {
			return false
		}
		length := action.GetV6PrefixMaskLen()
		if network.Addr().Is4() {
			length = action.GetV4PrefixMaskLen()
		}
		if length == nil {
			return network.IsSingleIP()
		}
		return network.Bits() == int(length.GetValue())
	}
}

// find returns the first entry with a key, or nil.
func (d *descriptor) find(key string) *entry {
	i := slices.IndexFunc(d.entries, func(e entry) bool { return e.key == key })
	if i < 0 {
		return nil
	}
	return &d.entries[i]
}

// String writes the descriptor as tollgate explain takes one, with a key alone for any value.
func (d *descriptor) String() string {
	texts := make([]string, len(d.entries))
	for i, e := range d.entries {
		texts[i] = e.String()
	}
	return strings.Join(texts, ",")
}

func (e entry) String() string {
	if e.value == "" {
		return e.key
	}
	return fmt.Sprintf("%s=%s", e.key, e.value)
}

// keepBack notes the first reason for which a filter does not send some descriptors.
func keepBack(list []*descriptor, why string) {
	for _, d := range list {
		d.whyUnsent = cmp.Or(d.whyUnsent, why)
	}
}
