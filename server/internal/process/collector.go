package process

import (
	"log/slog"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"

	"github.com/KimMachineGun/automemlimit/memlimit"
)

const (
	// Headroom is the garbage that may gather between two collections.
	minHeadroom = 6 << 20
	// A collection costs what it scans, so room in proportion keeps the cost of a
	// call the same however large the rules are.
	headroomPerScanned = 2
	// The headroom is also at least the live heap divided by this.
	livePerHeadroom = 8
	// limitRatio is the share of a container's memory that Go may use.
	limitRatio = 0.9
)

// TuneCollector keeps the heap within a container's limit, and sets how much garbage may
// gather. It leaves alone whichever of GOMEMLIMIT and GOGC the user has set.
//
// The heap is either tiny or mostly buckets. By default the first would be collected
// constantly, and the second given as much room again as it holds, though it is never scanned.
func TuneCollector(log *slog.Logger) {
	if os.Getenv("GOMEMLIMIT") == "" {
		if _, err := memlimit.Set(memlimit.WithProvider(memlimit.FromCgroup), memlimit.WithRatio(limitRatio)); err != nil {
			log.Debug("no container memory limit was found", "error", err)
		}
	}
	if os.Getenv("GOGC") == "" {
		adjust(struct{}{})
	}
}

// adjust sets the headroom, and runs again after each collection. Its parameter is only
// what runtime.AddCleanup asks for.
func adjust(none struct{}) {
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/total:bytes"}}
	metrics.Read(samples)
	live := samples[0].Value.Uint64()
	scanned := samples[1].Value.Uint64()
	debug.SetGCPercent(percent(live, scanned))

	// Nothing refers to this object, so the next collection runs its cleanup. It is too
	// large to share an allocation with tiny objects, which could keep it alive.
	garbage := new([64]byte)
	runtime.AddCleanup(garbage, adjust, none)
}

// percent returns the headroom as GOGC takes it: as a percentage of the live heap.
func percent(live, scanned uint64) int {
	// Go also keeps a heap of at least 4 MB times this percentage.
	const smallestHeap = 4 << 20
	headroom := max(minHeadroom, headroomPerScanned*scanned, live/livePerHeadroom)
	return int(100 * headroom / max(live, smallestHeap))
}
