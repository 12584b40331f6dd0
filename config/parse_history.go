package config

import "github.com/tollgate-rls/tollgate/internal/yamlfile"

const (
	hoursInDay = 24

	defaultHistoryHours = 7 * hoursInDay
	maxHistoryHours     = 366 * hoursInDay
	// A usage report up to now needs all of today's hours.
	minHistoryHours = hoursInDay

	defaultHistoryDays = 400
	maxHistoryDays     = 3660
)

// readHistory reads true, false or a map of retentions. It returns zeros for no history.
func readHistory(v yamlfile.Value) (hours, days int) {
	if !v.Present() {
		return 0, 0
	}
	if v.IsScalar() {
		if v.Bool() {
			return defaultHistoryHours, defaultHistoryDays
		}
		return 0, 0
	}

	fields, _ := historySection.read(v)
	days = int(readWhole(fields.Get("days"), defaultHistoryDays, maxHistoryDays))
	// Hours are kept no longer than days, so a few days shorten the default too.
	mostHours := hoursInDay * days
	defaultHours := min(defaultHistoryHours, mostHours)
	hours = int(readWhole(fields.Get("hours"), int64(defaultHours), maxHistoryHours))
	if hours < minHistoryHours {
		fields.Get("hours").Faultf("must be at least %d", minHistoryHours)
	} else if hours > mostHours {
		fields.Get("hours").Faultf("must be at most %d, since days are kept for only that long", mostHours)
	}
	return hours, days
}
