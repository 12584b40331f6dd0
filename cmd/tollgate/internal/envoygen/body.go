package envoygen

// bodyState is what the calls need of bodies.
type bodyState struct{}

// bodyEntry has a field of a JSON request read at c.readStage, and returns where its text will be.
func (b *builder) bodyEntry(_ *call, key, _ string) metadataKey {
	b.faultf("the entry %q cannot be read from a body", key)
	return metadataKey{}
}

// addBodyFilters adds the filters that read bodies and amounts, once every call has said what it needs.
func (b *builder) addBodyFilters() {}
