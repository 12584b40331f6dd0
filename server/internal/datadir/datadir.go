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

	"github.com/tollgate-rls/tollgate/backend/memory"
)

// A Dir is a data directory that this process alone is using.
type Dir struct {
	path    string
	buckets *memory.Store
	lock    *flock.Flock
}

// Open takes the directory, making it if need be, and restores its buckets.
func Open(path string, buckets *memory.Store, log *slog.Logger) (*Dir, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, fmt.Errorf("data directory: %w", err)
	}
	d := &Dir{path: path, buckets: buckets, lock: flock.New(filepath.Join(path, "lock"))}
	if taken, err := d.lock.TryLock(); err != nil {
		return nil, fmt.Errorf("data directory: %w", err)
	} else if !taken {
		return nil, fmt.Errorf("the data directory %s is in use by another process", path)
	}

	err := d.restore()
	if errors.Is(err, memory.ErrDamaged) {
		aside := d.snapshot() + ".damaged-" + time.Now().UTC().Format("20060102T150405.000")
		log.Error("the saved buckets are set aside, and every quota starts afresh", "file", aside, "error", err)
		err = os.Rename(d.snapshot(), aside)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", d.snapshot(), err), d.Close())
	}
	return d, nil
}

// PolicyFile returns where policy is kept.
func (d *Dir) PolicyFile() string { return filepath.Join(d.path, "policy.db") }

func (d *Dir) snapshot() string { return filepath.Join(d.path, "buckets") }

func (d *Dir) restore() error {
	file, err := os.Open(d.snapshot())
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
	return d.buckets.Restore(io.NewSectionReader(file, 0, info.Size()))
}

// Save replaces the snapshot in one step, so a crash leaves the old or the new.
func (d *Dir) Save() error {
	partial := d.snapshot() + ".partial"
	file, err := os.OpenFile(partial, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if err := errors.Join(d.buckets.Save(file), file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(partial))
	}
	if err := os.Rename(partial, d.snapshot()); err != nil {
		return err
	}
	dir, err := os.Open(d.path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// Close lets another process have the directory.
func (d *Dir) Close() error { return d.lock.Unlock() }
