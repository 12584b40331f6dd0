package storage

import (
	"errors"
	"os"
	"strings"
	"time"
)

const asideMark = ".damaged-"

// NameAside returns the name under which a damaged file is kept.
func NameAside(path string, now time.Time) string {
	return path + asideMark + now.UTC().Format("20060102T150405.000")
}

// IsAside reports whether a file's name is one that NameAside gives.
func IsAside(name string) bool { return strings.Contains(name, asideMark) }

// SyncDirectory makes the renames in a directory outlast a power cut.
func SyncDirectory(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	syncErr := dir.Sync()
	return errors.Join(syncErr, dir.Close())
}
