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
	minHeadroom = 6 << 20
	// A collection costs what it scans, so room in proportion keeps the cost of a
	// call the same however large the rules are.
	headroomPerScanned = 2
	limitRatio         = 0.9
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

// adjust runs again after each collection.
func adjust(none struct{}) {
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/total:bytes"}}
	metrics.Read(samples)
	debug.SetGCPercent(percent(samples[0].Value.Uint64(), samples[1].Value.Uint64()))
	runtime.AddCleanup(new([64]byte), adjust, none)
}

func percent(live, scanned uint64) int {
	// Go also keeps a heap of at least 4 MB times this percentage.
	const smallest = 4 << 20
	return int(100 * max(minHeadroom, headroomPerScanned*scanned, live/8) / max(live, smallest))
}
