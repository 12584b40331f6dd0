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

// This file holds maps to the sections of keys.go, and reads the simple kinds of value.

// read returns the fields of a map, and reports those that do not belong there.
// It is not ok if the value is absent or not a map. Only the second is a fault.
func (s section) read(v yamlfile.Value) (yamlfile.Fields, bool) {
	fields, ok := v.Map()
	for _, field := range fields {
		if name := field.Value.Name(); !slices.Contains(s.keys, name) {
			s.reportStrayKey(field.Key, name)
		}
	}
	return fields, ok
}

// reportStrayKey reports a key that the section does not take. An unknown key is a fault,
// since a misspelt one could lift a limit unnoticed. One that envoyproxy/ratelimit would
// ignore is a warning, so that its files load.
func (s section) reportStrayKey(key yamlfile.Value, name string) {
	home := homeOf(name)
	switch {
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

// homeOf returns the name of the first of the main sections that takes a key, or "". A
// known key in the wrong section is most often a slip in indentation.
func homeOf(key string) string {
	for _, s := range []section{domainSection, nodeSection, limitSection, responseSection, meterSection, weightSection} {
		if slices.Contains(s.keys, key) {
			return s.name
		}
	}
	return ""
}

// require returns the value of a key in the map v. It reports one that is missing or empty,
// unless a misspelling of the key was reported already.
func (s section) require(v yamlfile.Value, fields yamlfile.Fields, key string) yamlfile.Value {
	value := fields.Get(key)
	isMissing := !value.Present() || (value.IsScalar() && value.Text() == "")
	if isMissing && !s.misspells(fields, key) {
		v.Faultf("%s needs %q", s.name, key)
	}
	return value
}

// misspells reports whether one of the fields has an unknown key that was likely meant as key.
func (s section) misspells(fields yamlfile.Fields, key string) bool {
	return slices.ContainsFunc(fields, func(f yamlfile.Field) bool {
		name := f.Value.Name()
		return !slices.Contains(s.keys, name) && usertext.Closest(name, s.keys) == key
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

// readWord returns the one of some words that a value is. The first is the default.
func readWord(v yamlfile.Value, words []string) string {
	return words[v.Choice(words, 0)]
}

// readAmount reads a decimal as it was typed, so that it never passes through a float.
func readAmount(v yamlfile.Value, fallback Amount) Amount {
	// Text comes first, since it is what reports a list or a map.
	typed := v.Text()
	if !v.IsScalar() {
		return fallback
	}
	amount, err := ParseAmount(inDecimal(v))
	if err != nil {
		v.Faultf("%s %v, not %.40q", v.Name(), err, typed)
		// An amount of 0 would bring on further faults that only follow from this one.
		return max(fallback, One)
	}
	return amount
}

// inDecimal returns the text of a scalar without YAML 1.1's other ways to write a number.
// Those are 1_000, 0x10 for hexadecimal and 010 for octal.
func inDecimal(v yamlfile.Value) string {
	text := strings.ReplaceAll(v.Text(), "_", "")
	if len(text) < 2 || text[0] != '0' || v.Quoted() {
		return text
	}
	whole, err := strconv.ParseInt(text, 0, 64)
	if err != nil {
		// It is no whole number, as 0.5 is not, or no valid octal, as 09 is not.
		return text
	}
	decimal := strconv.FormatInt(whole, 10)

	// Nobody writes 0x or 0o by accident, but a bare 0 may be meant as padding. Up to 7
	// that makes no difference.
	const highestOctalDigit = 7
	if whole > highestOctalDigit && unicode.IsDigit(rune(v.Text()[1])) {
		v.Warnf("%s %s is octal for %s; drop the leading 0 if that is not meant", v.Name(), v.Text(), decimal)
	}
	return decimal
}

// readPositive reads an amount that must not be written as 0, though the fallback may be.
func readPositive(v yamlfile.Value, fallback Amount) Amount {
	amount := readAmount(v, fallback)
	if amount == 0 && v.IsScalar() {
		v.Faultf("%s must be above 0", v.Name())
		return fallback
	}
	return amount
}

// readWhole reads a whole number from 1 to most.
func readWhole(v yamlfile.Value, fallback, most int64) int64 {
	text := v.Text()
	if !v.IsScalar() {
		return fallback
	}
	// It is read as a float so that 1e6 will do. Every bound is small enough to be exact.
	number, err := strconv.ParseFloat(strings.ReplaceAll(text, "_", ""), 64)
	if err != nil || number != math.Trunc(number) || number < 1 || number > float64(most) {
		v.Faultf("%s must be a whole number from 1 to %d, not %.40q", v.Name(), most, text)
		return fallback
	}
	return int64(number)
}

// readDuration returns 0 for a value that is absent. One that it reports as out of range
// is returned as it is.
func readDuration(v yamlfile.Value, most time.Duration) time.Duration {
	text := v.Text()
	duration, err := usertext.ParseDuration(text)
	if v.IsScalar() && (err != nil || duration <= 0 || duration > most) {
		v.Faultf("%s must be a duration such as 500ms, 5m or 1d, above 0 and at most %s, not %.40q",
			v.Name(), usertext.Duration(most), text)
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
