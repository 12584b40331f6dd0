package policy

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/tollgate-rls/tollgate/backend"
)

const maxVolatileRows = 1_000_000

// Volatile is a backend.Table that ends with the process. The zero value is empty.
// It holds up to a million rows, and refuses the whole of a write that could take it past that.
type Volatile struct {
	mu     sync.Mutex
	values map[string][]byte
	// sorted has the keys in order. A write sets it to nil, and List sorts them again.
	sorted []string
	// writes is a count, by which a sort can tell that it is already out of date.
	writes int
}

// Get implements backend.Table.
func (v *Volatile) Get(_ context.Context, keys []string) (values [][]byte, _ error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, key := range keys {
		values = append(values, v.values[key])
	}
	return values, nil
}

// List implements backend.Table.
func (v *Volatile) List(_ context.Context, from, to string, limit int) (rows []backend.Row, _ error) {
	keys := v.sortedKeys()
	v.mu.Lock()
	defer v.mu.Unlock()
	first, _ := slices.BinarySearch(keys, from)
	for _, key := range keys[first:] {
		if key >= to || len(rows) >= limit {
			break
		}
		rows = append(rows, backend.Row{Key: key, Value: v.values[key]})
	}
	return rows, nil
}

// sortedKeys lets go of the lock while it sorts, since calls wait for it in Get.
func (v *Volatile) sortedKeys() []string {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.sorted != nil {
		return v.sorted
	}
	keys := slices.AppendSeq(make([]string, 0, len(v.values)), maps.Keys(v.values))
	writesBefore := v.writes
	v.mu.Unlock()
	slices.Sort(keys)
	v.mu.Lock()
	if v.writes == writesBefore {
		v.sorted = keys
	}
	return keys
}

// Write implements backend.Table.
func (v *Volatile) Write(_ context.Context, rows []backend.Row) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	size := len(v.values)
	for _, row := range rows {
		if row.Value != nil && v.values[row.Key] == nil {
			size++
		}
	}
	if size > maxVolatileRows {
		return fmt.Errorf("policy in memory is limited to %d records; use --data-dir or Redis", maxVolatileRows)
	}

	v.sorted = nil
	v.writes++
	if v.values == nil {
		v.values = map[string][]byte{}
	}
	for _, row := range rows {
		if row.Value == nil {
			delete(v.values, row.Key)
		} else {
			v.values[row.Key] = row.Value
		}
	}
	return nil
}
