package process

import (
	"fmt"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// Past the first share of the memory limit, garbage is collected to see what is
// really in use. The rest of the second is for calls, and for their garbage.
const collectAbove, refuseAbove = 0.9, 0.8

// A MemoryBudget keeps the loading of rules within the memory limit, and out of the way of calls.
type MemoryBudget struct {
	// Serving reports whether there may be calls to give way to.
	Serving func() bool
}

// Limit returns the process's memory limit in bytes.
func (*MemoryBudget) Limit() int64 { return debug.SetMemoryLimit(-1) }

// Reserve returns an error if there is no room for some more bytes.
func (b *MemoryBudget) Reserve(bytes int) error {
	limit := float64(b.Limit())
	if inUse()+float64(bytes) <= collectAbove*limit {
		return nil
	}
	runtime.GC()
	if inUse()+float64(bytes) <= refuseAbove*limit {
		return nil
	}
	return fmt.Errorf("the rules do not fit in the memory limit of %d MiB beside what is in use; raise the container's limit or GOMEMLIMIT, or load fewer rules",
		b.Limit()>>20)
}

// Pause sleeps, because only an idle processor polls the network: while a load has one
// and the collector the other, calls go unnoticed for 10 ms, even with Gosched.
func (b *MemoryBudget) Pause() {
	if b.Serving() {
		time.Sleep(50 * time.Microsecond)
	}
}

func inUse() float64 {
	samples := []metrics.Sample{
		{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}, {Name: "/memory/classes/heap/free:bytes"},
	}
	metrics.Read(samples)
	return float64(samples[0].Value.Uint64() - samples[1].Value.Uint64() - samples[2].Value.Uint64())
}
