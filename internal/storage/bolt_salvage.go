package storage

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
	"os"
	"time"

	"go.etcd.io/bbolt"
)

const (
	// salvageStep is how many bytes are copied in one transaction, which bounds the memory.
	salvageStep = 4 << 20
	// mostBadPages ends a salvage that would otherwise go round in circles.
	mostBadPages = 1_000_000
)

// SalvageBolt replaces a damaged file with one that has what can still be read of it. A nested
// bucket is kept whole or not at all. The damaged file stays as it is, under the name returned.
//
// The new file's bucket has the Unix time of the loss as its sequence number, which is
// otherwise 0. So the loss outlasts a restart, and ends if a good copy is put in the file's place.
func SalvageBolt(path string, options BoltOptions, now time.Time) (aside string, err error) {
	aside, err = salvage(path, options, now)
	if err != nil {
		return "", fmt.Errorf("%s is damaged, and cannot be replaced: %w", path, err)
	}
	return aside, nil
}

func salvage(path string, options BoltOptions, now time.Time) (aside string, err error) {
	fresh, err := openPartial(path, options)
	if err != nil {
		return "", err
	}
	markErr := fresh.Update(func(bucket *bbolt.Bucket) error { return bucket.SetSequence(uint64(now.Unix())) })
	copyErr := copyReadable(path, fresh)
	if err := errors.Join(markErr, copyErr, fresh.Close()); err != nil {
		return "", err
	}
	// With a link, no crash can leave the path without a file, which would look like a first start.
	aside = NameAside(path, now)
	if err := os.Link(path, aside); err != nil {
		// Some file systems have no links.
		if err := os.Rename(path, aside); err != nil {
			return "", err
		}
	}
	return aside, putInPlace(path)
}

// LostAt returns when SalvageBolt made the file, or the zero time if it did not.
func (b *Bolt) LostAt() (at time.Time, err error) {
	err = b.View(func(bucket *bbolt.Bucket) error {
		if seconds := bucket.Sequence(); seconds != 0 {
			at = time.Unix(int64(seconds), 0)
		}
		return nil
	})
	return at, err
}

// EndLoss has LostAt return the zero time.
func (b *Bolt) EndLoss() error {
	return b.Update(func(bucket *bbolt.Bucket) error { return bucket.SetSequence(0) })
}

// A salvaged is a key with its value, or with the rows and the sequence number of its nested bucket.
type salvaged struct {
	key, value []byte
	rows       []salvaged
	sequence   uint64
	size       int
}

// copyReadable fails only if it cannot write.
func copyReadable(path string, to *Bolt) error {
	from := &Bolt{options: to.options}
	openErr := from.open(path, &bbolt.Options{ReadOnly: true})
	if openErr != nil {
		return nil //nolint:nilerr // Nothing of it can be read.
	}
	defer from.Close()

	var step []salvaged
	var size int
	var writeErr error
	_ = from.View(func(bucket *bbolt.Bucket) error {
		for entry := range from.readable(bucket) {
			step = append(step, entry)
			size += entry.size
			if size < salvageStep {
				continue
			}
			writeErr = to.Update(func(bucket *bbolt.Bucket) error { return putAll(bucket, step) })
			if writeErr != nil {
				break
			}
			step = nil
			size = 0
		}
		return nil
	})
	if writeErr != nil {
		return writeErr
	}
	return to.Update(func(bucket *bbolt.Bucket) error { return putAll(bucket, step) })
}

// readable yields what is whole in a bucket. A cursor that has panicked at a page has already
// moved on to it, so its next step is to the page after.
func (b *Bolt) readable(bucket *bbolt.Bucket) iter.Seq[salvaged] {
	return func(yield func(salvaged) bool) {
		cursor := bucket.Cursor()
		move := cursor.First
		for failures := 0; failures < mostBadPages; move = cursor.Next {
			var entry salvaged
			isAtEnd := false
			err := b.unlessDamaged(func() (err error) {
				key, value := move()
				isAtEnd = key == nil
				if !isAtEnd {
					entry, err = b.copyEntry(bucket, key, value)
				}
				return err
			})
			if err != nil {
				failures++
				continue
			}
			if isAtEnd || !yield(entry) {
				return
			}
		}
	}
}

func (b *Bolt) copyEntry(bucket *bbolt.Bucket, key, value []byte) (salvaged, error) {
	isZeroed := len(bytes.Trim(key, "\x00")) == 0
	if isZeroed || len(key) > bbolt.MaxKeySize {
		return salvaged{}, ErrDamagedFile
	}
	entry := salvaged{key: bytes.Clone(key), size: len(key) + len(value)}
	if value != nil {
		if !b.options.IsWhole(value) {
			return salvaged{}, ErrDamagedFile
		}
		entry.value = bytes.Clone(value)
		return entry, nil
	}
	nested := bucket.Bucket(key)
	if err := b.checkBucket(nested); err != nil {
		return salvaged{}, err
	}
	entry.sequence = nested.Sequence()
	err := nested.ForEach(func(key, value []byte) error {
		row, err := b.copyEntry(nested, key, value)
		entry.rows = append(entry.rows, row)
		entry.size += row.size
		return err
	})
	return entry, err
}

func putAll(bucket *bbolt.Bucket, entries []salvaged) error {
	for _, entry := range entries {
		if err := entry.putIn(bucket); err != nil {
			return err
		}
	}
	return nil
}

func (s salvaged) putIn(bucket *bbolt.Bucket) error {
	if s.value != nil {
		return bucket.Put(s.key, s.value)
	}
	nested, err := bucket.CreateBucketIfNotExists(s.key)
	if err != nil {
		return err
	}
	if err := nested.SetSequence(s.sequence); err != nil {
		return err
	}
	return putAll(nested, s.rows)
}
