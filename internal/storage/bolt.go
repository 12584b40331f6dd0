package storage

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	"go.etcd.io/bbolt"
)

// lockWait is how long to wait for another process to let go of a file. bbolt's own
// default is to wait for ever.
const lockWait = time.Second

// partialEnding is added to the name of a file until it is whole.
const partialEnding = ".partial"

// BoltOptions describe one kind of bbolt file.
type BoltOptions struct {
	// Bucket names the one top-level bucket, and with it the version of the format.
	Bucket string
	// Subject is what errors call the file, as in "the policy file is damaged".
	Subject string
	// IsWhole reports whether a value looks as it was written. bbolt keeps no checksums of values.
	IsWhole func(value []byte) bool
	// Freelist is how bbolt keeps track of free pages in memory. It may be empty.
	Freelist bbolt.FreelistType
}

// A Bolt is a bbolt file with all its data in one top-level bucket.
//
// bbolt maps its file into memory and trusts what it finds there, so a damaged file makes
// it panic or fault. A Bolt makes an error of both, and the service goes on. The whole file
// is checked when it is opened. Later damage shows only when a transaction reaches the page.
type Bolt struct {
	db      *bbolt.DB
	options BoltOptions
}

// OpenBolt opens a file, or makes it. It refuses one that has another version's bucket.
// Its errors start with the path, and wrap ErrDamagedFile only if the file's content is at fault.
func OpenBolt(path string, options BoltOptions) (*Bolt, error) {
	_, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		err = createBolt(path, options)
	} else if err == nil {
		err = checkBolt(path, options)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	file, err := openForWriting(path, options)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return file, nil
}

// createBolt makes the file under another name first. Otherwise a full disk would leave a
// part of one, which the next start would take for a file that had lost its content.
func createBolt(path string, options BoltOptions) error {
	file, err := openPartial(path, options)
	if err != nil {
		return err
	}
	if err := file.Close(); err != nil {
		return err
	}
	return putInPlace(path)
}

// openPartial makes an empty file that putInPlace can give the path to.
func openPartial(path string, options BoltOptions) (*Bolt, error) {
	if _, err := os.Stat(path + partialEnding); err == nil {
		// An earlier attempt has left it.
		if err := os.Remove(path + partialEnding); err != nil {
			return nil, err
		}
	}
	return openForWriting(path+partialEnding, options)
}

func putInPlace(path string) error {
	if err := os.Rename(path+partialEnding, path); err != nil {
		return err
	}
	return SyncDirectory(filepath.Dir(path))
}

func openForWriting(path string, options BoltOptions) (*Bolt, error) {
	file := &Bolt{options: options}
	if err := file.open(path, &bbolt.Options{FreelistType: options.Freelist}); err != nil {
		return nil, err
	}
	if err := file.unlessDamaged(file.ensureBucket); err != nil {
		_ = file.Close()
		return nil, err
	}
	return file, nil
}

func (b *Bolt) open(path string, options *bbolt.Options) error {
	options.Timeout = lockWait
	return b.unlessDamaged(func() (err error) {
		b.db, err = bbolt.Open(path, 0o600, options)
		return err
	})
}

// ensureBucket writes only if the bucket is missing, so that a file on a full disk still opens.
func (b *Bolt) ensureBucket() error {
	exists := false
	err := b.db.View(func(tx *bbolt.Tx) error {
		exists = b.bucketOf(tx) != nil
		return nil
	})
	if exists || err != nil {
		return err
	}
	return b.db.Update(func(tx *bbolt.Tx) error {
		_, err := tx.CreateBucket([]byte(b.options.Bucket))
		return err
	})
}

func (b *Bolt) bucketOf(tx *bbolt.Tx) *bbolt.Bucket { return tx.Bucket([]byte(b.options.Bucket)) }

// View calls read in a transaction that sees one instant. Keys and values point into the
// file, so read must copy those that it keeps.
func (b *Bolt) View(read func(*bbolt.Bucket) error) error {
	return b.unlessDamaged(func() error {
		return b.db.View(func(tx *bbolt.Tx) error { return read(b.bucketOf(tx)) })
	})
}

// Update calls write in a transaction, which is undone if write fails. Otherwise it is
// synced to disk before Update returns.
func (b *Bolt) Update(write func(*bbolt.Bucket) error) error {
	return b.unlessDamaged(func() error {
		return b.db.Update(func(tx *bbolt.Tx) error { return write(b.bucketOf(tx)) })
	})
}

// Close waits for the transactions that are under way, and closes the file.
func (b *Bolt) Close() error { return b.db.Close() }

// unlessDamaged makes an error of a panic or fault in work. It covers only the calling goroutine.
func (b *Bolt) unlessDamaged(work func() error) (err error) {
	// A read beyond the end of a mapped file is a fault, which would otherwise end the process.
	before := debug.SetPanicOnFault(true)
	defer debug.SetPanicOnFault(before)
	defer func() {
		if cause := recover(); cause != nil {
			err = b.options.damage(fmt.Sprint(cause))
		}
	}()
	return work()
}
