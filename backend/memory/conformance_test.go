package memory_test

import (
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/test/storetest"
)

var subject = storetest.Subject{
	Algorithms: storetest.Exact(),
	// The bound is high enough for many shards, so that a call must lock several.
	Open: func(_ testing.TB, now func() time.Time) backend.Store { return memory.New(1_000_000, now) },
}

func TestConformance(t *testing.T) { storetest.Run(t, subject) }

func TestTimelines(t *testing.T) { storetest.RunTimelines(t, subject) }
