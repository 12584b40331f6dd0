package policy

const (
	// mostAlike bounds the values that are remembered. At the bound all are forgotten, and
	// the common ones soon come back.
	mostAlike = 1024
	// longestAlike is in bytes. Longer values are seldom alike, so they are not remembered.
	longestAlike = 256
)

// alikeRecords lets consumers whose stored values are equal share one record. Most have
// only a plan, so this spares the cache memory, and each call two misses in the CPU's cache.
type alikeRecords map[string]*Record

// holds reports whether decoding a value would take no more memory.
func (a *alikeRecords) holds(value []byte) bool { return (*a)[string(value)] != nil }

// decode is Stored.Record, but may return a record that it has returned before.
func (a *alikeRecords) decode(value []byte) (*Record, error) {
	if record := (*a)[string(value)]; record != nil {
		return record, nil
	}
	record, err := Stored(value).Record()
	if record == nil || len(value) > longestAlike {
		return record, err
	}
	if *a == nil || len(*a) == mostAlike {
		*a = alikeRecords{}
	}
	(*a)[string(value)] = record
	return record, nil
}
