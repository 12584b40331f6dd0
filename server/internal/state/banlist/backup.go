package banlist

import (
	"context"
	"errors"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/bans"
)

// ErrDamagedRecord says that a record of a backup cannot be read.
var ErrDamagedRecord = errors.New("a ban's record is damaged")

// Backup visits a record of each ban that is remembered, until a visit fails. Those that have
// ended or were lifted go too, since they bear on the next.
func (l *List) Backup(ctx context.Context, visit func(record string) error) error {
	if err := l.Sync(ctx); err != nil {
		return err
	}
	for _, ban := range l.all() {
		if ban.ForgetAt <= l.now() {
			continue
		}
		if err := visit(ban.Bucket + " " + encode(ban)); err != nil {
			return err
		}
	}
	return nil
}

// Merge takes each ban of a backup that is later than the bucket's last ban or lift here. One
// for which there is no room is counted, as a new ban would be.
func (l *List) Merge(ctx context.Context, records []string) error {
	restored := make([]*bans.Ban, len(records))
	for i, record := range records {
		bucket, row, _ := strings.Cut(record, " ")
		restored[i] = decode(bucket, row)
		if restored[i] == nil || len(bucket) != len(bans.ID{}) {
			return ErrDamagedRecord
		}
	}
	// Another replica may have made or lifted a ban that this one has not heard of.
	if err := l.Sync(ctx); err != nil {
		return err
	}
	for _, ban := range restored {
		l.mergeOne(ban)
	}
	return l.Sync(ctx)
}

func (l *List) mergeOne(ban *bans.Ban) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := l.now()
	last := l.byBucket[ban.Bucket]
	isSuperseded := last != nil && last.Revision >= ban.Revision
	if isSuperseded || ban.ForgetAt <= now {
		return
	}
	if last == nil {
		l.sweepIfFull(now)
		if !l.shares.HasRoom(tenantOf(&ban.Subject)) {
			l.noteNoRoom(&ban.Subject)
			return
		}
	}
	// It was announced where it was made.
	l.put(ban, nil)
}
