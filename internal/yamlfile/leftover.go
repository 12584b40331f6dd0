package yamlfile

import (
	"path/filepath"
	"slices"
	"strings"
)

var leftoverExtensions = strings.Fields(`.swp .swo .swx .bak .tmp .orig .rej .old .save
	.dpkg-old .dpkg-new .dpkg-dist .rpmsave .rpmnew`)

// IsLeftover reports whether editors, Kubernetes or the system made a name. Such files are
// often copies of a rule file, and would be refused for defining its domain again.
func IsLeftover(name string) bool {
	const vimWriteTest = "4913"
	return strings.HasPrefix(name, ".") || // hidden, which includes Kubernetes' ..data
		strings.HasPrefix(name, "#") || // Emacs's automatic saves
		strings.HasSuffix(name, "~") ||
		strings.Contains(name, "___jb_") || // JetBrains' safe writes
		name == vimWriteTest ||
		name == "lost+found" ||
		slices.Contains(leftoverExtensions, strings.ToLower(filepath.Ext(name)))
}
