// Package yamlfile is another name for internal/yamlfile.
package yamlfile

import "github.com/tollgate-rls/tollgate/internal/yamlfile"

// See internal/yamlfile.
type (
	Budget = yamlfile.Budget
	Fault  = yamlfile.Fault
	Field  = yamlfile.Field
	Fields = yamlfile.Fields
	Node   = yamlfile.Node
	Purse  = yamlfile.Purse
	Reader = yamlfile.Reader
	Value  = yamlfile.Value
)

// MaxSize bounds a rule set in bytes.
const MaxSize = yamlfile.MaxSize
