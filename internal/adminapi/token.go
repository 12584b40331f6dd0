package adminapi

import (
	"fmt"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// ReadToken returns the token in a file, which must not be empty. Whatever an editor or a
// shell adds on saving, such as a line break or a byte-order mark, is not part of it.
func ReadToken(path string) (string, error) {
	text, err := usertext.ReadFile(path)
	if err != nil {
		return "", fmt.Errorf("admin token: %w", err)
	}
	token := strings.TrimSpace(string(text))
	if token == "" {
		return "", fmt.Errorf("admin token: %s is empty", path)
	}
	return token, nil
}
