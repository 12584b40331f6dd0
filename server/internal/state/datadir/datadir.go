// Package datadir keeps the state of a replica without Redis across restarts: its buckets,
// estimates, learned weights and bans.
//
// Each is saved whole, as a snapshot in a file of its own, so a crash loses what has changed
// since the last. A damaged snapshot is set aside, and its part of the state starts afresh.
// Any other fault, such as a snapshot from a later release, keeps the service from starting.
package datadir

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

// A Dir is a data directory that this process alone is using. The lock on it is the
// operating system's, so it ends with the process, even in a crash.
type Dir struct {
	path   string
	stores map[string]backend.Saver // by file name
	lock   *flock.Flock
}

// Open takes the directory, making it if need be, and restores the stores.
func Open(path string, stores map[string]backend.Saver, log *slog.Logger) (*Dir, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, fmt.Errorf("data directory: %w", err)
	}
	lock := flock.New(filepath.Join(path, "lock"))
	locked, err := lock.TryLock()
	if err != nil {
		return nil, fmt.Errorf("data directory: %w", err)
	}
	if !locked {
		return nil, fmt.Errorf("the data directory %s is in use by another process", path)
	}

	d := &Dir{path: path, stores: stores, lock: lock}
	for name, store := range stores {
		file := filepath.Join(path, name)
		err := restore(file, store)
		if errors.Is(err, backend.ErrDamaged) {
			err = setAside(file, err, log)
		}
		if err != nil {
			return nil, errors.Join(fmt.Errorf("%s: %w", file, err), d.Close())
		}
	}
	return d, nil
}

// OpenPolicy opens the file of consumers and groups. A damaged one is set aside, and what
// can be read of it is served.
func (d *Dir) OpenPolicy(log *slog.Logger) (*policy.File, error) {
	path := filepath.Join(d.path, "policy.db")
	file, damage := policy.OpenFile(path)
	if !errors.Is(damage, storage.ErrDamagedFile) {
		return file, damage
	}
	aside, err := policy.SalvageFile(path)
	if err != nil {
		return nil, err
	}
	log.Error("the policy file is set aside, and the records that could be read are kept", "file", aside, "error", damage)
	return policy.OpenFile(path)
}

func restore(path string, store backend.Saver) error {
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil // nothing has been saved yet
	}
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	return store.Restore(io.NewSectionReader(file, 0, info.Size()))
}

// setAside renames a damaged snapshot, so that the next save does not write over it.
func setAside(path string, damage error, log *slog.Logger) error {
	aside := storage.NameAside(path, time.Now())
	if err := os.Rename(path, aside); err != nil {
		return fmt.Errorf("%w, and it cannot be set aside: %w", damage, err)
	}
	content := filepath.Base(path)
	if content == "learned" {
		content = "learned weights"
	}
	log.Error("the saved "+content+" are set aside, and start afresh", "file", aside, "error", damage)
	return nil
}

// Damaged counts the files that have been set aside, at any start, and are still there.
func (d *Dir) Damaged() (count int64) {
	entries, _ := os.ReadDir(d.path) // If it cannot be read, saving fails and says so.
	for _, entry := range entries {
		if storage.IsAside(entry.Name()) {
			count++
		}
	}
	return count
}

// Save replaces each snapshot in one step, so a crash leaves the old or the new. If one
// cannot be saved, the others still are.
func (d *Dir) Save() (err error) {
	for name, store := range d.stores {
		err = errors.Join(err, save(filepath.Join(d.path, name), store))
	}
	// A rename outlasts a power cut only once its directory is synced.
	return errors.Join(err, storage.SyncDirectory(d.path))
}

func save(path string, store backend.Saver) error {
	partial := path + ".partial"
	file, err := os.OpenFile(partial, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	saveErr := store.Save(file)
	syncErr := file.Sync()
	closeErr := file.Close()
	if err := errors.Join(saveErr, syncErr, closeErr); err != nil {
		return errors.Join(err, os.Remove(partial))
	}
	return os.Rename(partial, path)
}

// Close lets another process have the directory. It does not save.
func (d *Dir) Close() error { return d.lock.Unlock() }
