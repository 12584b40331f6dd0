package usertext

import "strings"

// Clip returns at most the first bytes of a caller's text. It copies nothing, so it may
// end in half a character, and it keeps the whole text alive.
func Clip(text string, mostBytes int) string {
	return text[:min(len(text), mostBytes)]
}

// Printable replaces whatever is not UTF-8, which protobuf and Prometheus would refuse.
func Printable(text string) string {
	return strings.ToValidUTF8(text, "\uFFFD")
}

// Excerpt returns the start of a caller's text, to keep and to show. It is UTF-8, ends in
// an ellipsis if there was more, and keeps no part of the call's message alive.
func Excerpt(text string, mostBytes int) string {
	if len(text) > mostBytes {
		text = text[:mostBytes] + "…"
	}
	return strings.Clone(Printable(text))
}
