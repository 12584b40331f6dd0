package envoycheck

import (
	"encoding/json"
	"fmt"
	"regexp"

	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// An escaped backslash is matched too, so that a "u" after it is not taken for an escape.
var surrogatePair = regexp.MustCompile(`\\\\|(?i:\\ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2})`)

// asYAML mends the one thing in JSON that YAML cannot read: a character that is escaped as a
// surrogate pair, as Python writes an emoji. Any other file is returned as it is.
func asYAML(file []byte) []byte {
	text := usertext.Decode(file)
	if !json.Valid(text) {
		return file
	}
	return surrogatePair.ReplaceAllFunc(text, func(escape []byte) []byte {
		var character string
		err := json.Unmarshal(fmt.Appendf(nil, `"%s"`, escape), &character)
		if err != nil || character == `\` {
			return escape
		}
		return []byte(character)
	})
}
