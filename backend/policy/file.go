package policy

import (
	"bytes"
	"context"
	"fmt"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"go.etcd.io/bbolt"

	"github.com/tollgate-rls/tollgate/backend"
)

// rowsBucket is named for the version of the file's format.
var rowsBucket = []byte("policy v1")

// A File is a backend.Table on disk. A write is whole and synced when it returns.
type File struct{ db *bbolt.DB }

// OpenFile opens the file, or makes it.
func OpenFile(path string) (*File, error) {
	var db *bbolt.DB
	if err := unlessDamaged(func() (err error) {
		db, err = bbolt.Open(path, 0o600, &bbolt.Options{Timeout: time.Second})
		return err
	}); err != nil {
		return nil, fmt.Errorf("%s: %w; restore it from a backup, or move it away and import an export", path, err)
	}
	err := transact(db.Update, func(tx *bbolt.Tx) error {
		if name, _ := tx.Cursor().First(); name != nil && tx.Bucket(rowsBucket) == nil {
			return fmt.Errorf("it has the format %q, and this release reads %q", name, rowsBucket)
		}
		_, err := tx.CreateBucketIfNotExists(rowsBucket)
		return err
	})
	if err != nil {
		_ = db.Close()
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return &File{db}, nil
}

// unlessDamaged makes an error of the panic or fault that bbolt meets in a damaged file.
func unlessDamaged(work func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("the policy file is damaged: %v", cause)
		}
	}()
	return work()
}

func transact(begin func(func(*bbolt.Tx) error) error, work func(*bbolt.Tx) error) error {
	return unlessDamaged(func() error { return begin(work) })
}

// Close closes the file.
func (f *File) Close() error { return f.db.Close() }

// Get implements backend.Table.
func (f *File) Get(_ context.Context, keys []string) (values [][]byte, err error) {
	err = transact(f.db.View, func(tx *bbolt.Tx) error {
		rows := tx.Bucket(rowsBucket)
		for _, key := range keys {
			values = append(values, bytes.Clone(rows.Get([]byte(key))))
		}
		return nil
	})
	return values, err
}

// List implements backend.Table.
func (f *File) List(_ context.Context, from, to string, limit int) (rows []backend.Row, err error) {
	err = transact(f.db.View, func(tx *bbolt.Tx) error {
		cursor := tx.Bucket(rowsBucket).Cursor()
		for key, value := cursor.Seek([]byte(from)); key != nil && string(key) < to && len(rows) < limit; key, value = cursor.Next() {
			rows = append(rows, backend.Row{Key: string(key), Value: bytes.Clone(value)})
		}
		return nil
	})
	return rows, err
}

// Write implements backend.Table.
func (f *File) Write(_ context.Context, rows []backend.Row) error {
	// Out of order, a large transaction takes quadratic time.
	rows = slices.SortedStableFunc(slices.Values(rows), func(a, b backend.Row) int { return strings.Compare(a.Key, b.Key) })
	return transact(f.db.Update, func(tx *bbolt.Tx) (err error) {
		bucket := tx.Bucket(rowsBucket)
		for i := 0; i < len(rows) && err == nil; i++ {
			if key := []byte(rows[i].Key); rows[i].Value == nil {
				err = bucket.Delete(key)
			} else {
				err = bucket.Put(key, rows[i].Value)
			}
		}
		return err
	})
}
