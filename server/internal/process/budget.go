package process

import (
	"fmt"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// These are shares of the memory limit.
const (
	// Past collectAbove, garbage is collected to see what is really in use.
	collectAbove = 0.9
	// If that is past refuseAbove, the load is refused. The rest is for calls and their garbage.
	refuseAbove = 0.8
)

const (
	mebibyte    = 1 << 20
	pauseLength = 50 * time.Microsecond
)

// A MemoryBudget keeps the loading of rules within the memory limit, and out of the way of
// calls. Rules that do not fit are refused, where they would otherwise get the process
// killed. With no memory limit, it refuses nothing.
type MemoryBudget struct {
	// Serving reports whether there may be calls to give way to.
	Serving func() bool
}

// Limit returns the process's memory limit in bytes.
func (*MemoryBudget) Limit() int64 {
	return debug.SetMemoryLimit(-1) // a negative limit changes nothing
}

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
	return fmt.Errorf("the rules do not fit in the memory limit of %d MiB beside what is in use; "+
		"raise the container's limit or GOMEMLIMIT, or load fewer rules", b.Limit()/mebibyte)
}

// Pause sleeps, because only an idle processor polls the network: while a load has one
// and the collector the other, calls go unnoticed for 10 ms, even with Gosched.
func (b *MemoryBudget) Pause() {
	if b.Serving() {
		time.Sleep(pauseLength)
	}
}

// inUse returns the bytes that the runtime holds, less those that are free for it to use again.
func inUse() float64 {
	samples := []metrics.Sample{
		{Name: "/memory/classes/total:bytes"},
		{Name: "/memory/classes/heap/released:bytes"},
		{Name: "/memory/classes/heap/free:bytes"},
	}
	metrics.Read(samples)
	total := samples[0].Value.Uint64()
	released := samples[1].Value.Uint64()
	free := samples[2].Value.Uint64()
	return float64(total - released - free)
}
