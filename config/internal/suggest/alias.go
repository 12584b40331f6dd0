// Package suggest is another name for internal/suggest.
package suggest

import "github.com/tollgate-rls/tollgate/internal/suggest"

// See internal/suggest.
var Closest, Hint = suggest.Closest, suggest.Hint
