package descriptors

import (
	"maps"

	"github.com/tollgate-rls/tollgate/config"
)

// Join returns the rules of several sources as one Index, without compiling any again. Each
// domain keeps the options that it was compiled with, and must be in only one of the parts.
// A part is nil if its source has not been heard from, but the first must not be.
func Join(parts ...*Index) *Index {
	joined := *parts[0]
	joined.Rules = new(config.Rules)
	joined.Compare = joined.Diff
	joined.domains = map[string]*domain{}
	for _, part := range parts {
		if part == nil {
			joined.Incomplete = true
			continue
		}
		joined.Rules.Domains = append(joined.Rules.Domains, part.Rules.Domains...)
		joined.Rules.Warnings = append(joined.Rules.Warnings, part.Rules.Warnings...)
		maps.Copy(joined.domains, part.domains)
	}
	return &joined
}
