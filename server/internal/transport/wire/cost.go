package wire

// These estimate, in bytes, the memory that deciding a call takes.
const (
	// Its text is copied to be decoded, and again to be matched.
	costPerByte = 3
	// A descriptor has a line, a request, a result and a status for each of a few limits.
	costPerDescriptor = 4 << 10
	costPerEntry      = 64
	// mostCostPerByte is reached by a call that is all entries.
	mostCostPerByte = 50
)

// MostCost returns what a call of some size may take, for when it cannot be looked at yet.
func MostCost(size int) int { return mostCostPerByte * size }

// Cost returns about what deciding a RateLimitRequest takes. It allocates nothing.
func Cost(message []byte) int {
	cost := costPerByte * len(message)
	var d decoder
	call := field{rest: message}
	// No call is given more than the whole room, so counting can stop there.
	for cost < workRoom && d.next(&call) {
		if call.tag != descriptorTag {
			continue
		}
		cost += costPerDescriptor
		descriptor := field{rest: call.bytes}
		for d.next(&descriptor) {
			cost += costPerEntry
		}
	}
	return cost
}
