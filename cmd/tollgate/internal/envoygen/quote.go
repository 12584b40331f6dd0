package envoygen

import (
	"fmt"
	"strings"
)

// celText returns text as a CEL literal. It also escapes %, so the literal can stand inside %CEL()%.
func celText(text string) string {
	var out strings.Builder
	for _, r := range text {
		if r < ' ' || strings.ContainsRune("'\"\\%\x7f", r) {
			fmt.Fprintf(&out, `\x%02x`, r)
		} else {
			out.WriteRune(r)
		}
	}
	return "'" + out.String() + "'"
}

// luaText returns text as a Lua literal.
func luaText(text string) string {
	var out strings.Builder
	for _, c := range []byte(text) {
		if c < ' ' || c > '~' || c == '"' || c == '\\' {
			fmt.Fprintf(&out, `\%03d`, c)
		} else {
			out.WriteByte(c)
		}
	}
	return `"` + out.String() + `"`
}
