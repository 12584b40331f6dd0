package history

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"time"

	"go.etcd.io/bbolt"

	"github.com/tollgate-rls/tollgate/internal/storage"
)

// The file's bucket holds a bucket for each table, whose sequence number is the Unix time
// at which the table lapses.
var fileOptions = storage.BoltOptions{
	Bucket:  "history v1",
	Subject: "it",
	// Every value starts with its version or a brace.
	IsWhole: func(value []byte) bool { return len(value) == 0 || value[0] != 0 },
	// Sweeps free many scattered pages, which makes bbolt's default freelist slow.
	Freelist: bbolt.FreelistMapType,
}

// A File is a Store on disk. A write is whole and synced when it returns. The file is made
// by the first write, so a service that keeps no history has none.
//
// A sync for each write would be too slow, so writes that arrive during one commit share
// the next. bbolt's Batch would do that too, but it holds every write back for a timer, and
// commits on a goroutine of its own, where a damaged file would end the process.
type File struct {
	// Aside is where OpenFile has put a damaged file, if it found one, and Damage says what was wrong.
	Aside  string
	Damage error

	path   string
	now    func() time.Time
	ledger *ledger

	mu      sync.Mutex
	db      *storage.Bolt // nil until there is a file
	waiting []*waitingWrite

	// committing is held by the writer that commits for all who are waiting. It guards their errors.
	committing sync.Mutex
}

type waitingWrite struct {
	*Write
	err error
}

// OpenFile opens the file if it exists. Otherwise the first write makes it. A damaged
// file is set aside. Its whole tables are kept, and the history until then has a Gap.
func OpenFile(path string, now func() time.Time) (*File, error) {
	f := &File{path: path, now: now}
	f.ledger = newLedger(f, now)
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		return f, nil
	}
	err := f.ensureOpen()
	if errors.Is(err, storage.ErrDamagedFile) {
		f.Damage = err
		f.Aside, err = storage.SalvageBolt(path, fileOptions, now())
		if err == nil {
			err = f.ensureOpen()
		}
	}
	if err != nil {
		return nil, err
	}
	return f, f.takeUpLoss()
}

// ensureOpen opens or makes the file, unless it is open already.
func (f *File) ensureOpen() (err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.db == nil {
		f.db, err = storage.OpenBolt(f.path, fileOptions)
	}
	return err
}

// database returns nil if there is no file yet.
func (f *File) database() *storage.Bolt {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.db
}

// view does nothing if there is no file yet.
func (f *File) view(read func(tables *bbolt.Bucket) error) error {
	db := f.database()
	if db == nil {
		return nil
	}
	return f.withPath(db.View(read))
}

// update does nothing if there is no file yet.
func (f *File) update(write func(tables *bbolt.Bucket) error) error {
	db := f.database()
	if db == nil {
		return nil
	}
	return f.withPath(db.Update(write))
}

func (f *File) withPath(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", f.path, err)
}

// Close closes the file.
func (f *File) Close() error {
	db := f.database()
	if db == nil {
		return nil
	}
	return db.Close()
}

func bucketName(v Volume, t Table) []byte { return []byte(v.shardName() + ":" + v.tableName(t)) }

// rowKeyPrefix starts the key of every row, since PooledID is empty and bbolt refuses an empty key.
const rowKeyPrefix = "="

func rowKey(id string) []byte { return []byte(rowKeyPrefix + id) }

// Read implements Store.
func (f *File) Read(_ context.Context, v Volume, rows []Rows) error {
	for i := range rows {
		rows[i].Values = make([]string, len(rows[i].IDs))
	}
	return f.view(func(tables *bbolt.Bucket) error {
		for _, wanted := range rows {
			table := tables.Bucket(bucketName(v, wanted.Table))
			if table == nil {
				continue
			}
			for i, id := range wanted.IDs {
				wanted.Values[i] = string(table.Get(rowKey(id)))
			}
		}
		return nil
	})
}

// Scan implements Store.
func (f *File) Scan(_ context.Context, v Volume, visit func(id, value string)) error {
	return f.view(func(tables *bbolt.Bucket) error {
		table := tables.Bucket(bucketName(v, Main))
		if table == nil {
			return nil
		}
		return table.ForEach(func(key, value []byte) error {
			visit(string(key[len(rowKeyPrefix):]), string(value))
			return nil
		})
	})
}

// Write implements Store.
func (f *File) Write(_ context.Context, w *Write) error {
	if err := f.ensureOpen(); err != nil {
		return err
	}
	own := &waitingWrite{Write: w}
	f.mu.Lock()
	f.waiting = append(f.waiting, own)
	f.mu.Unlock()

	// By the time that this writer has the lock, its write has either been committed by
	// another, or is among those that are still waiting.
	f.committing.Lock()
	defer f.committing.Unlock()
	writes := f.takeWaiting()
	if len(writes) > 0 {
		f.commit(writes)
	}
	return own.err
}

func (f *File) takeWaiting() []*waitingWrite {
	f.mu.Lock()
	defer f.mu.Unlock()
	taken := f.waiting
	f.waiting = nil
	return taken
}

// commit makes some writes in one transaction, and sets the error of each.
func (f *File) commit(writes []*waitingWrite) {
	err := f.update(func(tables *bbolt.Bucket) error {
		for _, w := range writes {
			w.err = f.apply(tables, w.Write)
			// A write that conflicts has changed nothing, so the others can go on.
			if w.err != nil && !errors.Is(w.err, ErrConflict) {
				return w.err
			}
		}
		return nil
	})
	if err != nil {
		for _, w := range writes {
			w.err = err
		}
	}
}

func (f *File) apply(tables *bbolt.Bucket, w *Write) error {
	var storedHeader []byte
	if main := tables.Bucket(bucketName(w.Volume, Main)); main != nil {
		storedHeader = main.Get(rowKey(headerID))
	}
	if string(storedHeader) != w.Expected {
		return ErrConflict
	}
	for _, rows := range w.Rows {
		if err := f.putRows(tables, w.Volume, rows); err != nil {
			return err
		}
	}
	return nil
}

func (f *File) putRows(tables *bbolt.Bucket, v Volume, rows Rows) error {
	table, err := tables.CreateBucketIfNotExists(bucketName(v, rows.Table))
	if err != nil {
		return err
	}
	lapses := f.now().Add(rows.Lifetime)
	if err := table.SetSequence(uint64(lapses.Unix())); err != nil {
		return err
	}
	for i, id := range rows.IDs {
		if err := table.Put(rowKey(id), []byte(rows.Values[i])); err != nil {
			return err
		}
	}
	return nil
}

// Sweep deletes the tables that have lapsed. The file does not shrink, but their space is used again.
func (f *File) Sweep() error {
	return f.update(func(tables *bbolt.Bucket) error {
		// bbolt does not allow a bucket to change while it is walked, so the names are collected first.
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
