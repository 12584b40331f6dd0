// Package calltext reads descriptors as people type them, so that the command line and
// files of tests take the same form.
package calltext

import (
	"fmt"
	"strings"

	"github.com/tollgate-rls/tollgate/descriptors"
)

// Entries reads key=value,key=value. A comma after a backslash is part of the text, and a
// backslash has no other meaning. A value may be empty or hold further equals signs, but a
// key may do neither.
func Entries(text string) ([]descriptors.Entry, error) {
	var entries []descriptors.Entry
	for _, entry := range splitAtCommas(text) {
		key, value, ok := strings.Cut(entry, "=")
		if !ok || key == "" {
			return nil, fmt.Errorf("%q is not key=value; a descriptor looks like developer=alice,api=search", entry)
		}
		entries = append(entries, descriptors.Entry{Key: key, Value: value})
	}
	return entries, nil
}

// splitAtCommas cuts text at the commas that are not escaped, and unescapes the others.
// It returns at least one part, even for no text.
func splitAtCommas(text string) []string {
	var parts []string
	start := 0
	for i := range len(text) {
		isEscaped := i > 0 && text[i-1] == '\\'
		if text[i] == ',' && !isEscaped {
			parts = append(parts, text[start:i])
			start = i + 1
		}
	}
	parts = append(parts, text[start:])

	for i, part := range parts {
		parts[i] = strings.ReplaceAll(part, `\,`, ",")
	}
	return parts
}
