package policy

import (
	"bytes"
	"context"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"go.etcd.io/bbolt"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

var fileOptions = storage.BoltOptions{
	Bucket:  "policy v1",
	Subject: "the policy file",
	IsWhole: json.Valid,
}

// A File is a backend.Table on disk. A write is whole and synced when it returns.
// Only one process can have the file open. Damage to it is an error, and not a crash.
type File struct{ db *storage.Bolt }

// OpenFile opens the file, or makes it. It reads all of it, and refuses one that is damaged.
func OpenFile(path string) (*File, error) {
	db, err := storage.OpenBolt(path, fileOptions)
	if err != nil {
		return nil, err
	}
	return &File{db: db}, nil
}

// SalvageFile replaces a damaged file with one that has the records that can still be read,
// and that is Lost. The damaged file is kept, under the name that is returned.
func SalvageFile(path string) (aside string, _ error) {
	return storage.SalvageBolt(path, fileOptions, time.Now())
}

// Lost reports whether SalvageFile made the file, and EndLoss has not been called since.
func (f *File) Lost() (bool, error) {
	at, err := f.db.LostAt()
	return !at.IsZero(), err
}

// EndLoss accepts the file as it is, after its records have been restored or given up.
func (f *File) EndLoss() error { return f.db.EndLoss() }

// Close closes the file.
func (f *File) Close() error { return f.db.Close() }

// Get implements backend.Table.
func (f *File) Get(_ context.Context, keys []string) (values [][]byte, err error) {
	err = f.db.View(func(bucket *bbolt.Bucket) error {
		for _, key := range keys {
			values = append(values, bytes.Clone(bucket.Get([]byte(key))))
		}
		return nil
	})
	return values, err
}

// List implements backend.Table.
func (f *File) List(_ context.Context, from, to string, limit int) (rows []backend.Row, err error) {
	err = f.db.View(func(bucket *bbolt.Bucket) error {
		cursor := bucket.Cursor()
		key, value := cursor.Seek([]byte(from))
		for key != nil && string(key) < to && len(rows) < limit {
			rows = append(rows, backend.Row{Key: string(key), Value: bytes.Clone(value)})
			key, value = cursor.Next()
		}
		return nil
	})
	return rows, err
}

// Write implements backend.Table.
func (f *File) Write(_ context.Context, rows []backend.Row) error {
	// Out of order, a large transaction takes quadratic time. The sort is stable, so that
	// the last of several rows with one key still wins.
	byKey := func(a, b backend.Row) int { return strings.Compare(a.Key, b.Key) }
	rows = slices.SortedStableFunc(slices.Values(rows), byKey)
	return f.db.Update(func(bucket *bbolt.Bucket) error {
		for _, row := range rows {
			if err := writeRow(bucket, row); err != nil {
				return err
			}
		}
		return nil
	})
}

func writeRow(bucket *bbolt.Bucket, row backend.Row) error {
	if row.Value == nil {
		return bucket.Delete([]byte(row.Key))
	}
	return bucket.Put([]byte(row.Key), row.Value)
}
