package ruletest

import (
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/usertext"
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// readMap returns the fields of a map that may hold only some keys. A key without a
// value is a fault, since it would look like an expectation and be none.
func readMap(v yamlfile.Value, what string, keys ...string) yamlfile.Fields {
	if !v.Present() {
		v.Faultf("%s is empty", what)
	}
	fields, _ := v.Map()
	for _, field := range fields {
		name := field.Value.Name()
		if !slices.Contains(keys, name) {
			field.Key.Faultf("unknown key %.60q in %s; %s", name, what, usertext.Hint(name, keys))
		} else if !field.Value.Present() {
			field.Key.Faultf("%s has no value", name)
		}
	}
	return fields
}

// readNamed returns the fields of a map whose keys are the user's, if it is present.
func readNamed(v yamlfile.Value) yamlfile.Fields {
	fields, ok := v.Map()
	if ok && len(fields) == 0 {
		v.Faultf("%s is empty", v.Name())
	}
	return fields
}

// readKnown returns a name that must be among those defined.
func readKnown[T any](v yamlfile.Value, kind string, defined map[string]T) string {
	name := v.Text()
	// A value that is absent is left to the caller, and Text has faulted a list or a map.
	if _, ok := defined[name]; !ok && v.IsScalar() {
		names := slices.Sorted(maps.Keys(defined))
		v.Faultf("unknown %s %.60q; %s", kind, name, usertext.Hint(name, names))
	}
	return name
}

// readWhole returns a whole number from least to most, or fallback if it is absent or bad.
func readWhole(v yamlfile.Value, fallback, least, most uint64) uint64 {
	text := v.Text() // comes first, since it is what faults a list or a map
	if !v.IsScalar() {
		return fallback
	}
	number, err := strconv.ParseUint(strings.ReplaceAll(text, "_", ""), 10, 64)
	if err != nil || number < least || number > most {
		v.Faultf("%s must be a whole number from %d to %d, not %.40q", v.Name(), least, most, text)
		return fallback
	}
	return number
}

func readAmount(v yamlfile.Value) config.Amount {
	amount, err := config.ParseAmount(strings.ReplaceAll(v.Text(), "_", ""))
	if err != nil {
		v.Faultf("%s %v, not %.40q", v.Name(), err, v.Text())
	}
	return amount
}

func readDuration(v yamlfile.Value) time.Duration {
	duration, err := usertext.ParseDuration(v.Text())
	inRange := duration >= 0 && duration <= config.MaxPeriod
	if v.IsScalar() && (err != nil || !inRange) {
		v.Faultf("%s must be a duration such as 500ms, 30m or 1d12h, of at most ten years, not %.40q", v.Name(), v.Text())
	}
	return duration
}

// Between these years, both the clock and the buckets count exactly.
const (
	firstYear = 1980
	lastYear  = 2199
)

// readTime needs the time's offset, so that a test means the same on every machine.
func readTime(v yamlfile.Value, fallback time.Time) time.Time {
	text := v.Text() // comes first, since it is what faults a list or a map
	if !v.IsScalar() {
		return fallback
	}
	t, err := time.Parse(time.RFC3339, text)
	if err != nil || t.Year() < firstYear || t.Year() > lastYear {
		v.Faultf("%s must be a time with its offset, such as 2027-01-31T23:30:00+01:00, from %d to %d, not %.40q",
			v.Name(), firstYear, lastYear, text)
	}
	return t
}
