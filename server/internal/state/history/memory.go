package history

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// rowOverhead is about what a row takes in a map, besides its text.
const rowOverhead = 64

// Memory is a Store that lasts as long as the process. Past its size, it forgets the
// tables that would lapse soonest. With the usual retention, hours go before days.
type Memory struct {
	// Evicted counts the tables that were forgotten early.
	Evicted atomic.Int64

	maxSize int
	now     func() time.Time
	ledger  *ledger

	mu     sync.RWMutex
	tables map[tableKey]*memoryTable
	size   int // of all tables, in bytes
}

type tableKey struct {
	Volume
	Table
}

type memoryTable struct {
	rows   map[string]string
	size   int
	lapses time.Time
}

// NewMemory returns a store of about maxSize bytes.
func NewMemory(maxSize int, now func() time.Time) *Memory {
	return &Memory{maxSize: maxSize, now: now, ledger: newLedger(nil, now), tables: map[tableKey]*memoryTable{}}
}

// rowsOf returns nil for a table that does not exist, which reads as an empty one.
func (m *Memory) rowsOf(v Volume, t Table) map[string]string {
	if table := m.tables[tableKey{v, t}]; table != nil {
		return table.rows
	}
	return nil
}

// Read implements Store.
func (m *Memory) Read(_ context.Context, v Volume, rows []Rows) error {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for i := range rows {
		stored := m.rowsOf(v, rows[i].Table)
		values := make([]string, len(rows[i].IDs))
		for j, id := range rows[i].IDs {
			values[j] = stored[id]
		}
		rows[i].Values = values
	}
	return nil
}

// Scan implements Store.
func (m *Memory) Scan(_ context.Context, v Volume, visit func(id, value string)) error {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for id, value := range m.rowsOf(v, Main) {
		visit(id, value)
	}
	return nil
}

// Write implements Store.
func (m *Memory) Write(_ context.Context, w *Write) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.rowsOf(w.Volume, Main)[headerID] != w.Expected {
		return ErrConflict
	}
	for _, rows := range w.Rows {
		m.putRows(w.Volume, rows)
	}
	for m.size > m.maxSize {
		m.evict()
	}
	return nil
}

func (m *Memory) putRows(v Volume, rows Rows) {
	key := tableKey{v, rows.Table}
	table := m.tables[key]
	if table == nil {
		table = &memoryTable{rows: map[string]string{}}
		m.tables[key] = table
	}
	growth := 0
	for i, id := range rows.IDs {
		old, existed := table.rows[id]
		if !existed {
			growth += len(id) + rowOverhead
		}
		growth += len(rows.Values[i]) - len(old)
		table.rows[id] = rows.Values[i]
	}
	table.lapses = m.now().Add(rows.Lifetime)
	table.size += growth
	m.size += growth
}

// evict forgets the table that would lapse soonest.
func (m *Memory) evict() {
	var soonest tableKey
	var lapses time.Time
	for key, table := range m.tables {
		if lapses.IsZero() || table.lapses.Before(lapses) {
			soonest = key
			lapses = table.lapses
		}
	}
	m.forget(soonest)
	// A table that has lapsed, and only waits for a sweep, is no loss.
	if lapses.After(m.now()) {
		m.Evicted.Add(1)
		m.ledger.addGap(gapOfTable(soonest.Volume, soonest.Table, m.now(), "the memory for history was full"))
	}
}

func (m *Memory) forget(key tableKey) {
	m.size -= m.tables[key].size
	delete(m.tables, key)
}

// Sweep frees the tables that have lapsed.
func (m *Memory) Sweep() {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := m.now()
	for key, table := range m.tables {
		if !table.lapses.After(now) {
			m.forget(key)
		}
	}
}
