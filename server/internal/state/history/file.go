package history

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime/debug"
	"sync"
	"time"

	"go.etcd.io/bbolt"
)

// tablesBucket is named for the version of the file's format. It holds a bucket for
// each table, whose sequence number is the Unix time at which the table lapses.
var tablesBucket = []byte("history v1")

// A File is a Store on disk. A write is whole and synced when it returns.
type File struct {
	path string
	now  func() time.Time

	mu      sync.Mutex
	db      *bbolt.DB // nil until there is a file
	waiting []*fileWrite
	// committing is held by the writer that commits for all who are waiting, since a
	// sync for each would be too slow.
	committing sync.Mutex
}

type fileWrite struct {
	*Write
	err error
}

// OpenFile opens the file if it exists. Otherwise the first write makes it.
func OpenFile(path string, now func() time.Time) (*File, error) {
	f := &File{path: path, now: now}
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		return f, nil
	}
	if _, err := f.database(true); err != nil {
		return nil, fmt.Errorf("%w; restore it from a backup, or move it away to start the history afresh", err)
	}
	return f, nil
}

// database returns nil if there is no file and it is not to make one.
func (f *File) database(create bool) (*bbolt.DB, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.db != nil || !create {
		return f.db, nil
	}
	var db *bbolt.DB
	err := f.unlessDamaged(func() (err error) {
		if db, err = bbolt.Open(f.path, 0o600, &bbolt.Options{Timeout: time.Second, FreelistType: bbolt.FreelistMapType}); err != nil {
			return err
		}
		return db.Update(func(tx *bbolt.Tx) error {
			if name, _ := tx.Cursor().First(); name != nil && tx.Bucket(tablesBucket) == nil {
				return fmt.Errorf("it has the format %q, and this release reads %q", name, tablesBucket)
			}
			_, err := tx.CreateBucketIfNotExists(tablesBucket)
			return err
		})
	})
	if err == nil {
		f.db = db
	} else if db != nil {
		_ = db.Close()
	}
	return f.db, err
}

// unlessDamaged makes an error of the panic or fault that bbolt meets in a damaged file.
func (f *File) unlessDamaged(work func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("it is damaged: %v", cause)
		}
		if err != nil {
			err = fmt.Errorf("%s: %w", f.path, err)
		}
	}()
	return work()
}

// transact does nothing if there is no file yet.
func (f *File) transact(begin func(*bbolt.DB, func(*bbolt.Tx) error) error, work func(tables *bbolt.Bucket) error) error {
	db, _ := f.database(false)
	if db == nil {
		return nil
	}
	return f.unlessDamaged(func() error {
		return begin(db, func(tx *bbolt.Tx) error { return work(tx.Bucket(tablesBucket)) })
	})
}

// Close closes the file.
func (f *File) Close() error {
	if db, _ := f.database(false); db != nil {
		return db.Close()
	}
	return nil
}

func bucketName(v Volume, t Table) []byte { return []byte(v.Place() + ":" + v.Name(t)) }

// rowKey gives PooledID a key that is not empty.
func rowKey(id string) []byte { return []byte("=" + id) }

// Read implements Store.
func (f *File) Read(_ context.Context, v Volume, rows []Rows) error {
	for i := range rows {
		rows[i].Values = make([]string, len(rows[i].IDs))
	}
	return f.transact((*bbolt.DB).View, func(tables *bbolt.Bucket) error {
		for _, wanted := range rows {
			table := tables.Bucket(bucketName(v, wanted.Table))
			for i := 0; table != nil && i < len(wanted.IDs); i++ {
				wanted.Values[i] = string(table.Get(rowKey(wanted.IDs[i])))
			}
		}
		return nil
	})
}

// Scan implements Store.
func (f *File) Scan(_ context.Context, v Volume, visit func(id, value string)) error {
	return f.transact((*bbolt.DB).View, func(tables *bbolt.Bucket) error {
		table := tables.Bucket(bucketName(v, Main))
		if table == nil {
			return nil
		}
		return table.ForEach(func(key, value []byte) error {
			visit(string(key[1:]), string(value))
			return nil
		})
	})
}

// Write implements Store.
func (f *File) Write(_ context.Context, w *Write) error {
	if _, err := f.database(true); err != nil {
		return err
	}
	own := &fileWrite{Write: w}
	f.mu.Lock()
	f.waiting = append(f.waiting, own)
	f.mu.Unlock()

	f.committing.Lock()
	defer f.committing.Unlock()
	f.mu.Lock()
	writes := f.waiting
	f.waiting = nil
	f.mu.Unlock()
	if len(writes) == 0 {
		return own.err
	}
	if err := f.transact((*bbolt.DB).Update, func(tables *bbolt.Bucket) error {
		for _, w := range writes {
			if w.err = f.apply(tables, w.Write); w.err != nil && !errors.Is(w.err, ErrConflict) {
				return w.err
			}
		}
		return nil
	}); err != nil {
		for _, w := range writes {
			w.err = err
		}
	}
	return own.err
}

func (f *File) apply(tables *bbolt.Bucket, w *Write) error {
	var header []byte
	if main := tables.Bucket(bucketName(w.Volume, Main)); main != nil {
		header = main.Get(rowKey(headerID))
	}
	if string(header) != w.Expected {
		return ErrConflict
	}
	for _, rows := range w.Rows {
		table, err := tables.CreateBucketIfNotExists(bucketName(w.Volume, rows.Table))
		if err == nil {
			err = table.SetSequence(uint64(f.now().Add(rows.Lifetime).Unix()))
		}
		for i := 0; err == nil && i < len(rows.IDs); i++ {
			err = table.Put(rowKey(rows.IDs[i]), []byte(rows.Values[i]))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Sweep deletes the tables that have lapsed. Their space is used again.
func (f *File) Sweep() error {
	return f.transact((*bbolt.DB).Update, func(tables *bbolt.Bucket) error {
		var lapsed [][]byte
		now := uint64(f.now().Unix())
		err := tables.ForEachBucket(func(name []byte) error {
			if tables.Bucket(name).Sequence() <= now {
				lapsed = append(lapsed, bytes.Clone(name))
			}
			return nil
		})
		for _, name := range lapsed {
			err = errors.Join(err, tables.DeleteBucket(name))
		}
		return err
	})
}
