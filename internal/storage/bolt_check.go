package storage

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"os"

	"go.etcd.io/bbolt"
)

// ErrDamagedFile is wrapped by the error for a bbolt file that has lost some of its content.
// An error of the disk or of permissions does not wrap it.
var ErrDamagedFile = errors.New("damaged")

func (o BoltOptions) damage(cause string) error {
	return fmt.Errorf("%s is %w: %s", o.Subject, ErrDamagedFile, cause)
}

// These are offsets in each of the two meta pages that begin a bbolt file.
const (
	metaStart     = 16
	metaPageSize  = 24
	metaPageCount = 56
	metaChecksum  = 72
	metaEnd       = 80
)

// checkBolt reads a whole file, and changes nothing in it.
//
// bbolt's own Tx.Check is not used, since it reads on a goroutine where a fault would end the process.
func checkBolt(path string, options BoltOptions) error {
	if err := checkMetaPages(path, options); err != nil {
		return err
	}
	file := &Bolt{options: options}
	if err := file.open(path, &bbolt.Options{ReadOnly: true}); err != nil {
		return err
	}
	defer file.Close()
	return file.unlessDamaged(func() error { return file.db.View(file.checkContent) })
}

// checkMetaPages finds what bbolt would pass over: it takes an empty file for a new one, and
// if a meta page is bad it uses the other, which may be from before the last write.
func checkMetaPages(path string, options BoltOptions) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}

	var offset int64
	for range 2 {
		meta := make([]byte, metaEnd)
		_, err := file.ReadAt(meta, offset)
		if errors.Is(err, io.EOF) {
			return options.damage("it is cut short")
		}
		if err != nil {
			return err
		}
		sum := fnv.New64a()
		_, _ = sum.Write(meta[metaStart:metaChecksum])
		if sum.Sum64() != binary.NativeEndian.Uint64(meta[metaChecksum:]) {
			return options.damage("a checksum does not match")
		}
		pageSize := int64(binary.NativeEndian.Uint32(meta[metaPageSize:]))
		pages := int64(binary.NativeEndian.Uint64(meta[metaPageCount:]))
		if info.Size() < pages*pageSize {
			return options.damage("it is cut short")
		}
		offset += pageSize
	}
	return nil
}

func (b *Bolt) checkContent(tx *bbolt.Tx) error {
	if bucket := b.bucketOf(tx); bucket != nil {
		return b.checkBucket(bucket)
	}
	first, _ := tx.Cursor().First()
	if first == nil {
		return nil // Nothing has been written yet.
	}
	if len(first) == 0 || bytes.ContainsRune(first, 0) {
		return b.options.damage("the name of its format is unreadable")
	}
	// Making the bucket beside another version's would hide that version's data, and the
	// service would start as if there were none.
	return fmt.Errorf("it has the format %q, and this release reads %q", first, b.options.Bucket)
}

func (b *Bolt) checkBucket(bucket *bbolt.Bucket) error {
	var previous []byte
	// A walk does not read the keys that lead to a page, and a search does.
	searcher := bucket.Cursor()
	return bucket.ForEach(func(key, value []byte) error {
		found, _ := searcher.Seek(key)
		if bytes.Compare(previous, key) >= 0 || !bytes.Equal(found, key) {
			return b.options.damage("its keys are out of order")
		}
		previous = key
		if value == nil {
			return b.checkBucket(bucket.Bucket(key))
		}
		if !b.options.IsWhole(value) {
			return b.options.damage("a value is unreadable")
		}
		return nil
	})
}
