package bounded

import (
	"testing"
	"time"
)

func TestSometimesCountsItsIntervalFromTheLastYes(t *testing.T) {
	var sometimes Sometimes
	start := time.Unix(1e9, 0)
	for _, step := range []struct {
		second time.Duration
		due    bool
	}{{0, true}, {0, false}, {4, false}, {7, true}, {10, false}, {12, true}} {
		if due := sometimes.IsDue(start.Add(step.second*time.Second), 5*time.Second); due != step.due {
			t.Errorf("at second %d, due is %v", step.second, due)
		}
	}
}
