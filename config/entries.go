package config

// An Entry says where Envoy finds the value of an entry key. The service itself never reads
// one: it is for the Envoy config that is generated from the rules.
type Entry struct {
	Origin Origin
	// V6Prefix, for an address, is how many bits of an IPv6 address count. 0 stands for all.
	V6Prefix int
	// Paths, for the origin paths, are tried in order, and the first that fits gives the value.
	Paths []PathValue
	// Missing, if not empty, is the value for a request that lacks the entry.
	Missing string
	// Optional lets a request that lacks the entry go without the descriptors that need it.
	Optional bool
}

// A PathValue is the value of an entry for the requests to some paths.
type PathValue struct {
	// Pattern is a whole path, or the start of one and then *.
	Pattern string
	Value   string
}

// An Origin is a part of a request or a response that Envoy can read.
type Origin struct {
	// Kind is the rule key that names the part: header, jwt_claim, query, metadata, address,
	// expr, body, paths or value.
	Kind string
	// Text is that key's value: a name, a path or an expression. An address and paths have none.
	Text string
}
