// Package calltext reads descriptors as people type them.
package calltext

import (
	"fmt"
	"strings"

	"github.com/tollgate-rls/tollgate/descriptors"
)

// Entries reads key=value,key=value. A comma after a backslash is text.
func Entries(text string) (entries []descriptors.Entry, _ error) {
	start := 0
	for end := range len(text) + 1 {
		if end < len(text) && (text[end] != ',' || end > 0 && text[end-1] == '\\') {
			continue
		}
		entry := strings.ReplaceAll(text[start:end], `\,`, ",")
		key, value, ok := strings.Cut(entry, "=")
		if !ok || key == "" {
			return nil, fmt.Errorf("%q is not key=value; a descriptor looks like developer=alice,api=search", entry)
		}
		entries, start = append(entries, descriptors.Entry{Key: key, Value: value}), end+1
	}
	return entries, nil
}
