// Package datadir keeps the memory backend's buckets across restarts.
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
)

// A Dir is a data directory that this process alone is using.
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
	d := &Dir{path: path, stores: stores, lock: flock.New(filepath.Join(path, "lock"))}
	if taken, err := d.lock.TryLock(); err != nil {
		return nil, fmt.Errorf("data directory: %w", err)
	} else if !taken {
		return nil, fmt.Errorf("the data directory %s is in use by another process", path)
	}

	for name, store := range stores {
		file := filepath.Join(path, name)
		err := restore(file, store)
		if errors.Is(err, backend.ErrDamaged) {
			aside := file + ".damaged-" + time.Now().UTC().Format("20060102T150405.000")
			log.Error("the saved buckets are set aside, and their quotas start afresh", "file", aside, "error", err)
			err = os.Rename(file, aside)
		}
		if err != nil {
			return nil, errors.Join(fmt.Errorf("%s: %w", file, err), d.Close())
		}
	}
	return d, nil
}

// PolicyFile returns where policy is kept.
func (d *Dir) PolicyFile() string { return filepath.Join(d.path, "policy.db") }

func restore(path string, store backend.Saver) error {
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	return store.Restore(io.NewSectionReader(file, 0, info.Size()))
}

// Save replaces each snapshot in one step, so a crash leaves the old or the new.
func (d *Dir) Save() (err error) {
	for name, store := range d.stores {
		err = errors.Join(err, save(filepath.Join(d.path, name), store))
	}
	dir, openErr := os.Open(d.path)
	if openErr != nil {
		return errors.Join(err, openErr)
	}
	return errors.Join(err, dir.Sync(), dir.Close())
}

func save(path string, store backend.Saver) error {
	partial := path + ".partial"
	file, err := os.OpenFile(partial, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if err := errors.Join(store.Save(file), file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(partial))
	}
	return os.Rename(partial, path)
}

// Close lets another process have the directory.
func (d *Dir) Close() error { return d.lock.Unlock() }
