package usertext

import (
	"fmt"
	"strings"
	"time"
)

// Duration writes 10m for 10m0s.
func Duration(d time.Duration) string {
	return strings.Replace(strings.Replace(d.String(), "m0s", "m", 1), "h0m", "h", 1)
}

// Roughly gives a time in the largest unit of which it has two, to the nearest one.
func Roughly(seconds int64) string {
	for _, unit := range []struct {
		name    string
		seconds int64
	}{{"days", 86400}, {"hours", 3600}, {"minutes", 60}, {"seconds", 1}} {
		if seconds >= 2*unit.seconds {
			return fmt.Sprintf("%d %s", (seconds+unit.seconds/2)/unit.seconds, unit.name)
		}
	}
	if seconds == 1 {
		return "1 second"
	}
	return "0 seconds"
}
