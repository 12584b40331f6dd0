package storage

// A Bucket is a bucket as a store keeps it, on its way to or from a backup. Package
// backend/internal/bucket says what each algorithm keeps in each field.
type Bucket struct {
	Used, At, Aux, Expires int64
	Price                  float64
	Log                    []LogEntry
	// IsCycle is set for a billing cycle, which a store keeps past its end.
	IsCycle bool
}

// A LogEntry is one item of a bucket's Log.
type LogEntry struct{ At, Tokens int64 }

// A Digest is all that the store in memory keeps of a bucket's key.
type Digest [2]uint64
