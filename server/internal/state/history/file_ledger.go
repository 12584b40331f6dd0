package history

import (
	"context"
	"time"

	"go.etcd.io/bbolt"
)

// ledgerName is the one key of the file's bucket that is not a table.
var ledgerName = []byte("ledger")

// fileStamp never changes, since only one process has the file.
var fileStamp = stamp{epoch: "file"}

func (f *File) readBook(_ context.Context, known stamp, wrote bool) (shelved, error) {
	stored := shelved{stamp: fileStamp, counted: wrote}
	if known == fileStamp {
		return stored, nil
	}
	err := f.view(func(tables *bbolt.Bucket) error {
		stored.text = string(tables.Get(ledgerName))
		return nil
	})
	return stored, err
}

func (f *File) writeBook(_ context.Context, _ stamp, text string) (stamp, error) {
	if err := f.ensureOpen(); err != nil {
		return stamp{}, err
	}
	return fileStamp, f.update(func(tables *bbolt.Bucket) error { return tables.Put(ledgerName, []byte(text)) })
}

// earlierLoss has nothing to add to takeUpLoss.
func (*File) earlierLoss(context.Context) (Gap, bool) { return Gap{}, false }

// takeUpLoss tells the ledger if the file has replaced a damaged one. Nothing says which tables
// that had, so all that came before is in doubt.
func (f *File) takeUpLoss() error {
	lostAt, err := f.database().LostAt()
	if !lostAt.IsZero() {
		f.ledger.addGap(newGap(everyDomain, time.Time{}, lostAt, "history.db was damaged"))
	}
	return err
}
