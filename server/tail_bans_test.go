package server

import (
	"bytes"
	"log/slog"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/config"
)

func TestABannedCallIsNotSaidToLackItsOtherLimits(t *testing.T) {
	var log bytes.Buffer
	w := startWatched(t, `domain: d
descriptors:
- {key: ip, rate_limit: {unit: year, requests_per_unit: 1, on_exceeded: {ban: {after: 1, for: 1h}}}}
- {key: user, rate_limit: {unit: year, requests_per_unit: 100}}
- {key: free}`, &log, func(s *config.Settings) { s.LogLevel = slog.LevelDebug })
	w.call(3, "d", "ip=1", "user=a", "free=1")
	w.stop()
	for want, times := range map[string]int{"rule user; limits not asked during a ban": 1, "rule free; no limit": 3} {
		if strings.Count(log.String(), want) != times {
			t.Errorf("%q is not %d times in\n%s", want, times, &log)
		}
	}
}
