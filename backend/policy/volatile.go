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
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.sorted == nil {
		v.sorted = slices.Sorted(maps.Keys(v.values))
	}
	for i, _ := slices.BinarySearch(v.sorted, from); i < len(v.sorted) && v.sorted[i] < to && len(rows) < limit; i++ {
		rows = append(rows, backend.Row{Key: v.sorted[i], Value: v.values[v.sorted[i]]})
	}
	return rows, nil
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
	if v.sorted = nil; v.values == nil {
		v.values = map[string][]byte{}
	}
	for _, row := range rows {
		if v.values[row.Key] = row.Value; row.Value == nil {
			delete(v.values, row.Key)
		}
	}
	return nil
}
