package memory

import (
	"bytes"
	"io"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestAnEndedCycleOutlastsSweepsAndSnapshotsForAWhile(t *testing.T) {
	const day = 24 * time.Hour
	clock := testenv.NewClock()
	store := New(1000, clock.Now)
	ask := func(op backend.Op, cycleDay int) (used int64) {
		shape := &backend.Shape{
			Algorithm: backend.FixedWindow, Capacity: 31, Price: 1, Period: (30 * day).Microseconds(),
			Calendar: backend.Calendar{Zone: time.UTC, Months: 1, CycleDay: cycleDay},
		}
		results := make([]backend.Result, 1)
		testenv.Must(t, store.Take(time.Time{}, []backend.Request{{Key: []byte("a"), Shape: shape, Op: op, Cost: 31}}, results))
		return results[0].Used
	}
	ask(backend.Take, 1)

	clock.Advance(30 * day) // to 3 February
	ask(backend.Peek, 1)
	store.sweep(t.Context())
	var saved bytes.Buffer
	testenv.Must(t, store.Save(&saved))
	store = New(1000, clock.Now)
	testenv.Must(t, store.Restore(io.NewSectionReader(bytes.NewReader(saved.Bytes()), 0, int64(saved.Len()))))
	store.sweep(t.Context())
	if used := ask(backend.Peek, 20); used != 12 {
		t.Errorf("the cycle from 20 January starts with %d used, want 12", used)
	}

	clock.Advance(30 * day)
	store.sweep(t.Context())
	if held, _ := store.Stats(); held != 0 {
		t.Errorf("%d buckets are held 32 days after the cycle's end", held)
	}
}
