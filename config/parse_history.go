package config

import "github.com/tollgate-rls/tollgate/internal/yamlfile"

const (
	defaultHistoryHours, defaultHistoryDays = 7 * 24, 400
	// A report up to now needs all of today's hours.
	minHistoryHours                 = 24
	maxHistoryHours, maxHistoryDays = 366 * 24, 3660
)

// readHistory reads true, false or a map of retentions.
func readHistory(v yamlfile.Value) (hours, days int) {
	if !v.Present() || v.IsScalar() && !v.Bool() {
		return 0, 0
	}
	if v.IsScalar() {
		return defaultHistoryHours, defaultHistoryDays
	}
	fields, _ := historySection.read(v)
	days = int(readWhole(fields.Get("days"), defaultHistoryDays, maxHistoryDays))
	hours = int(readWhole(fields.Get("hours"), int64(min(defaultHistoryHours, 24*days)), maxHistoryHours))
	if hours < minHistoryHours {
		fields.Get("hours").Faultf("must be at least %d", minHistoryHours)
	} else if hours > 24*days {
		fields.Get("hours").Faultf("must be at most %d, since days are kept for only that long", 24*days)
	}
	return hours, days
}
