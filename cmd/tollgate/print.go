package main

import (
	"encoding/json"
	"fmt"
	"io"
	"text/tabwriter"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

// forTerminal quotes text that would otherwise act on a terminal. Ids and descriptors come
// from a service's callers, who may put escape sequences or line breaks in them.
func forTerminal(text string) string { return adminapi.ForTerminal(text) }

// count puts a number before a noun whose plural ends in s: "1 limit", "2 limits".
func count[N int | uint64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

// newTable returns a writer that lines up cells with tabs between them, once it is flushed.
func newTable(w io.Writer) *tabwriter.Writer {
	const gap = 2 // spaces between columns
	return tabwriter.NewWriter(w, 0, 0, gap, ' ', 0)
}

// printJSONLines prints each item as one line of JSON.
func printJSONLines[T any](w io.Writer, items []T) error {
	encoder := json.NewEncoder(w)
	for _, item := range items {
		if err := encoder.Encode(item); err != nil {
			return err
		}
	}
	return nil
}
