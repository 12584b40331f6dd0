package storage

import (
	"fmt"
	"runtime/debug"
	"time"

	"go.etcd.io/bbolt"
)

// lockWait is how long to wait for another process to let go of a file. bbolt's own
// default is to wait for ever.
const lockWait = time.Second

// BoltOptions describe one kind of bbolt file.
type BoltOptions struct {
	// Bucket names the one top-level bucket, and with it the version of the format.
	Bucket string
	// Subject is what errors call the file, as in "the policy file is damaged".
	Subject string
	// Advice, if set, ends the error for a file that bbolt cannot open at all.
	Advice string
	// Freelist is how bbolt keeps track of free pages in memory. It may be empty.
	Freelist bbolt.FreelistType
}

// A Bolt is a bbolt file with all its data in one top-level bucket.
//
// bbolt maps its file into memory and trusts what it finds there, so a damaged file makes
// it panic or fault. A Bolt makes an error of both, and the service goes on. It does not
// look for damage: that shows only when a transaction reaches the page.
type Bolt struct {
	db      *bbolt.DB
	bucket  []byte
	subject string
}

// OpenBolt opens a file, or makes it. It refuses one that has another version's bucket.
// Its errors start with the path.
func OpenBolt(path string, options BoltOptions) (*Bolt, error) {
	file := &Bolt{bucket: []byte(options.Bucket), subject: options.Subject}
	err := file.unlessDamaged(func() (err error) {
		file.db, err = bbolt.Open(path, 0o600, &bbolt.Options{Timeout: lockWait, FreelistType: options.Freelist})
		return err
	})
	if err != nil {
		if options.Advice != "" {
			err = fmt.Errorf("%w; %s", err, options.Advice)
		}
		return nil, fmt.Errorf("%s: %w", path, err)
	}

	err = file.unlessDamaged(func() error { return file.db.Update(file.ensureBucket) })
	if err != nil {
		_ = file.Close()
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return file, nil
}

// ensureBucket makes the bucket in an empty file. Making it beside another version's would
// hide that version's data, and the service would start as if there were none.
func (b *Bolt) ensureBucket(tx *bbolt.Tx) error {
	first, _ := tx.Cursor().First()
	if first != nil && tx.Bucket(b.bucket) == nil {
		return fmt.Errorf("it has the format %q, and this release reads %q", first, b.bucket)
	}
	_, err := tx.CreateBucketIfNotExists(b.bucket)
	return err
}

// View calls read in a transaction that sees one instant. Keys and values point into the
// file, so read must copy those that it keeps.
func (b *Bolt) View(read func(*bbolt.Bucket) error) error {
	return b.unlessDamaged(func() error {
		return b.db.View(func(tx *bbolt.Tx) error { return read(tx.Bucket(b.bucket)) })
	})
}

// Update calls write in a transaction, which is undone if write fails. Otherwise it is
// synced to disk before Update returns.
func (b *Bolt) Update(write func(*bbolt.Bucket) error) error {
	return b.unlessDamaged(func() error {
		return b.db.Update(func(tx *bbolt.Tx) error { return write(tx.Bucket(b.bucket)) })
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
			err = fmt.Errorf("%s is damaged: %v", b.subject, cause)
		}
	}()
	return work()
}
