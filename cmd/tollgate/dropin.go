package main

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
)

// dropInPath is the command that Compose files give envoyproxy/ratelimit's image.
// In ours it arrives as an argument to the entrypoint, which is tollgate.
const dropInPath = "/bin/ratelimit"

// execDropIn replaces this process with the ratelimit program beside it, so that
// signals reach the drop-in itself.
func execDropIn() error {
	self, err := os.Executable()
	if err != nil {
		return fmt.Errorf("finding the drop-in: %w", err)
	}
	path := filepath.Join(filepath.Dir(self), "ratelimit")

	// Exec returns only if it has failed.
	err = syscall.Exec(path, os.Args[1:], os.Environ())
	return fmt.Errorf("starting the drop-in %s: %w", path, err)
}
