package config

import (
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/tollgate-rls/tollgate/internal/usertext"
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// read returns the fields of a map, and reports those that do not belong there.
// It is not ok if the value is absent or not a map.
func (s section) read(v yamlfile.Value) (yamlfile.Fields, bool) {
	fields, ok := v.Map()
	for i := range fields {
		key, name := fields[i].Key, fields[i].Value.Name()
		if slices.Contains(s.keys, name) {
			continue
		}
		switch home := homeOf(name); {
		case s.name == limitSection.name && name == "shadow_mode":
			key.Warnf("%q is ignored in %s; it belongs in %s, or give this limit on_exceeded: {action: shadow}", name, s.name, home)
		case s.inherited && slices.Contains(inheritedKeys, name):
			key.Warnf("%q is ignored in %s; it belongs in %s", name, s.name, home)
		case home != "":
			key.Faultf("unknown key %q in %s; it belongs in %s", name, s.name, home)
		default:
			key.Faultf("unknown key %.60q in %s; %s", name, s.name, usertext.Hint(name, s.keys))
		}
	}
	return fields, ok
}

func homeOf(key string) string {
	for _, s := range []section{domainSection, nodeSection, limitSection, responseSection, meterSection, weightSection} {
		if slices.Contains(s.keys, key) {
			return s.name
		}
	}
	return ""
}

// require reports a missing key, unless a misspelling of it was reported already.
func (s section) require(v yamlfile.Value, fields yamlfile.Fields, key string) yamlfile.Value {
	value := fields.Get(key)
	if (!value.Present() || value.IsScalar() && value.Text() == "") && !s.misspells(fields, key) {
		v.Faultf("%s needs %q", s.name, key)
	}
	return value
}

func (s section) misspells(fields yamlfile.Fields, key string) bool {
	return slices.ContainsFunc(fields, func(f yamlfile.Field) bool {
		return !slices.Contains(s.keys, f.Value.Name()) && usertext.Closest(f.Value.Name(), s.keys) == key
	})
}

// forbid reports each of the keys that is given, with the reason it cannot be.
func forbid(fields yamlfile.Fields, reason string, keys ...string) {
	for _, key := range keys {
		if v := fields.Get(key); v.Present() {
			v.Faultf("%s %s", key, reason)
		}
	}
}

func readAmount(v yamlfile.Value, fallback Amount) Amount {
	text := strings.ReplaceAll(v.Text(), "_", "")
	if !v.IsScalar() {
		return fallback
	}
	// YAML 1.1 reads 0x10 as hexadecimal and 010 as octal.
	if len(text) > 1 && text[0] == '0' && !v.Quoted() {
		if whole, err := strconv.ParseInt(text, 0, 64); err == nil {
			if text = strconv.FormatInt(whole, 10); whole > 7 && unicode.IsDigit(rune(v.Text()[1])) {
				v.Warnf("%s %s is octal for %s; drop the leading 0 if that is not meant", v.Name(), v.Text(), text)
			}
		}
	}
	amount, err := ParseAmount(text)
	if err != nil {
		v.Faultf("%s %v, not %.40q", v.Name(), err, v.Text())
		return max(fallback, One) // so that no further fault follows from this one
	}
	return amount
}

func readPositive(v yamlfile.Value, fallback Amount) Amount {
	amount := readAmount(v, fallback)
	if amount == 0 && v.IsScalar() {
		v.Faultf("%s must be above 0", v.Name())
		return fallback
	}
	return amount
}

func readWhole(v yamlfile.Value, fallback, most int64) int64 {
	text := v.Text()
	if !v.IsScalar() {
		return fallback
	}
	number, err := strconv.ParseFloat(strings.ReplaceAll(text, "_", ""), 64)
	if err != nil || number != math.Trunc(number) || number < 1 || number > float64(most) {
		v.Faultf("%s must be a whole number from 1 to %d, not %.40q", v.Name(), most, text)
		return fallback
	}
	return int64(number)
}

func readDuration(v yamlfile.Value, most time.Duration) time.Duration {
	text := v.Text()
	duration, err := time.ParseDuration(text)
	if v.IsScalar() && (err != nil || duration <= 0 || duration > most) {
		v.Faultf("%s must be a duration such as 500ms or 5m, above 0 and at most %v, not %.40q", v.Name(), most, text)
	}
	return duration
}

// readName returns text that is safe to put in a header.
func readName(v yamlfile.Value) string {
	name := v.Text()
	if strings.ContainsFunc(name, unicode.IsControl) {
		v.Faultf("%s must not hold line breaks or other control characters", v.Name())
	}
	return name
}

// readKeys returns a list of entry keys, sorted so that order does not matter.
func readKeys(v yamlfile.Value) []string {
	var keys []string
	for _, item := range v.OneOrMore() {
		keys = append(keys, item.Text())
	}
	if v.Present() && (len(keys) == 0 || slices.Contains(keys, "")) {
		v.Faultf("%s must list entry keys, such as [user]", v.Name())
	}
	slices.Sort(keys)
	return slices.Compact(keys)
}
