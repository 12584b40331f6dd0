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
type Volatile struct {
	mu     sync.Mutex
	values map[string][]byte
	sorted []string // nil when out of date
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
	for i, _ := slices.BinarySearch(keys, from); i < len(keys) && keys[i] < to && len(rows) < limit; i++ {
		rows = append(rows, backend.Row{Key: keys[i], Value: v.values[keys[i]]})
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
	keys, writes := slices.AppendSeq(make([]string, 0, len(v.values)), maps.Keys(v.values)), v.writes
	v.mu.Unlock()
	slices.Sort(keys)
	v.mu.Lock()
	if v.writes == writes {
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
	if v.sorted, v.writes = nil, v.writes+1; v.values == nil {
		v.values = map[string][]byte{}
	}
	for _, row := range rows {
		if v.values[row.Key] = row.Value; row.Value == nil {
			delete(v.values, row.Key)
		}
	}
	return nil
}
