package envoygen

// A metadataKey is a place in a request's dynamic metadata.
type metadataKey struct {
	namespace string
	path      []string
}

// metadataAction sends a string of the metadata as an entry. If there is none it sends the
// fallback, and if that is empty too, Envoy drops the descriptor.
func metadataAction(key string, from metadataKey, fallback string) Map {
	var path List
	for _, step := range from.path {
		path = append(path, Map{Set("key", Text(step))})
	}
	action := Map{
		Set("descriptor_key", Text(key)),
		Set("metadata_key", Map{Set("key", Text(from.namespace)), Set("path", path)}),
	}
	if fallback != "" {
		action = append(action, Set("default_value", Text(fallback)))
	}
	return Map{Set("metadata", action)}
}

// fixedAction sends an entry that never changes.
func fixedAction(key, value string) Map {
	return Map{Set("generic_key", Map{Set("descriptor_key", Text(key)), Set("descriptor_value", Text(value))})}
}

// exprAction sends the result of a CEL expression. If that fails, Envoy drops the descriptor.
func exprAction(key, expression string) Map {
	return Map{Set("extension", Map{
		Set("name", Text("envoy.rate_limit_descriptors.expr")),
		Set("typed_config", Typed("envoy.extensions.rate_limit_descriptors.expr.v3.Descriptor",
			Set("descriptor_key", Text(key)),
			Set("text", Text(expression)),
		)),
	})}
}

// receiptAction sends back the call's receipt. A denied call has none, so Envoy drops the descriptor.
func (c *call) receiptAction() Map {
	from := metadataKey{"envoy.filters.http.ratelimit", []string{"receipt_" + c.domain.Name}}
	return metadataAction("tollgate.receipt", from, "")
}

// whenDone returns an item of rate_limits that is sent when the stream is done, however it ends.
func whenDone(actions List, further ...Field) Map {
	descriptor := append(Map{Set("actions", actions)}, further...)
	return append(descriptor, Set("apply_on_stream_done", Bool(true)))
}

// luaFilter returns the typed_config of a script.
func luaFilter(script string) Map {
	return Typed("envoy.extensions.filters.http.lua.v3.Lua",
		Set("default_source_code", Map{Set("inline_string", Text(script))}))
}
