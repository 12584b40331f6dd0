package history

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	mathrand "math/rand/v2"
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/internal/bounded"
)

// A restore must add what another store counted, and only once, whatever way it has come. So each
// volume has a random origin, which is lost with it. Its credit table says what each other origin
// has contributed to each row, and the rest of the row is the volume's own. A backup holds all
// the contributions apart, and a restore adds only what is new in each.

// creditTable follows the tables of a volume's days. Under headerID it has the volume's origin
// again, since an earlier release clears that from the header. Each other row is the version,
// that origin, and contributions.
const creditTable Table = daysPerVolume

func newOrigin() uint64 { return mathrand.Uint64() | 1 }

// A volumeView is some consumers' rows in all the tables of a volume, as of one instant.
type volumeView struct {
	merge
	// tables has Main, the credit table, and the days whose hours are kept. Each has the header's id first.
	tables []Rows
	origin uint64
	// isPinned is set if the credit table has the origin.
	isPinned bool
}

// These are indexes of a view's tables.
const (
	mainIndex = iota
	creditIndex
	firstDayIndex
)

// readView gives a volume that has no origin a new one, which is stored by the view's next write.
func (d *Domain) readView(ctx context.Context, v Volume, ids []string) (*volumeView, error) {
	r := d.recorder
	view := &volumeView{merge: merge{Recorder: r, domain: d, batch: &batch{volume: v}, now: r.Now()}}
	ids = append([]string{headerID}, ids...)
	view.tables = []Rows{{Table: Main, IDs: ids}, {Table: creditTable, IDs: ids}}
	tomorrow := hourOf(view.now) + hoursPerDay
	for day := range Table(daysPerVolume) {
		if view.lapseOfHours(day) > hourOf(view.now) && v.firstHourOf(day) <= tomorrow {
			view.tables = append(view.tables, Rows{Table: day, IDs: ids})
		}
	}
	if err := r.Store.Read(ctx, v, view.tables); err != nil {
		return nil, err
	}

	storedHeader := view.tables[mainIndex].Values[headerIndex]
	var err error
	if view.header, err = parseHeader(v, storedHeader); err != nil {
		return nil, err
	}
	var pinned uint64
	// A credit table that has outlived its volume describes rows that are gone.
	if storedHeader != "" {
		pinned, _, _ = parseCreditRow(view.tables[creditIndex].Values[headerIndex])
	}
	view.origin = cmp.Or(view.header.origin, pinned, newOrigin())
	view.isPinned = pinned == view.origin
	return view, nil
}

func encodeCreditRow(origin uint64, contributions []contribution) string {
	b := binary.AppendUvarint([]byte{formatVersion}, origin)
	return string(appendContributions(b, contributions))
}

func parseCreditRow(value string) (origin uint64, _ []contribution, _ error) {
	if value == "" {
		return 0, nil, nil
	}
	in := newValueReader(value)
	if err := in.checkVersion(); err != nil {
		return 0, nil, err
	}
	origin = in.Uvarint()
	contributions := readContributions(&in)
	return origin, contributions, in.err()
}

// tableOfHours returns the index of the table for a slot's day, or -1 if its hours are not kept.
func (v *volumeView) tableOfHours(slot int) int {
	day := Table(cell{slot: slot}.day())
	return slices.IndexFunc(v.tables, func(rows Rows) bool { return rows.Table == day })
}

func (v *volumeView) dropLapsedHours(s sheet) {
	maps.DeleteFunc(s, func(slot int, _ map[string]*Usage) bool {
		return slot >= firstHourSlot && v.tableOfHours(slot) < 0
	})
}

// contributions returns those to the row at an index, with the volume's own first.
func (v *volumeView) contributions(index int) ([]contribution, error) {
	own := sheet{}
	var main, day row
	err := own.addRow(&main, &main, v.tables[mainIndex].Values[index])
	for _, rows := range v.tables[firstDayIndex:] {
		err = cmp.Or(err, own.addRow(&day, &main, rows.Values[index]))
	}
	origin, others, creditErr := parseCreditRow(v.tables[creditIndex].Values[index])
	if err := cmp.Or(err, creditErr); err != nil {
		return nil, fmt.Errorf("the stored history of %q %w", v.tables[mainIndex].IDs[index], err)
	}
	if origin != v.origin {
		others = nil
	}

	v.dropLapsedHours(own)
	for _, other := range others {
		v.dropLapsedHours(other.sheet)
		for slot, parts := range other.sheet {
			for subscription, u := range parts {
				own.subtract(slot, subscription, u)
			}
		}
	}
	own.prune()
	return append([]contribution{{origin: v.origin, asOf: v.now.UnixMicro(), sheet: own}}, others...), nil
}

// newRows returns what a write of the view starts with: for each of its tables, no consumer's row.
func (v *volumeView) newRows() []Rows {
	lifetime := v.lifetime(v.lapseOfDays())
	rows := []Rows{
		// The header is filled in last, when the count of rows is known.
		{Table: Main, IDs: []string{headerID}, Values: []string{""}, Lifetime: lifetime},
		// The credit table must not lapse before the rows that it describes.
		{Table: creditTable, IDs: []string{headerID}, Values: []string{encodeCreditRow(v.origin, nil)}, Lifetime: lifetime + time.Hour},
	}
	for _, day := range v.tables[firstDayIndex:] {
		rows = append(rows, Rows{Table: day.Table, Lifetime: v.lifetime(v.lapseOfHours(day.Table))})
	}
	return rows
}

// lapseOfDays returns the hour at which the volume's last day passes its retention.
func (v *volumeView) lapseOfDays() (hour int) {
	return (v.batch.volume.firstDay() + daysPerVolume + v.domain.retention.Load().Days) * hoursPerDay
}

// commit writes rows that newRows began, unless the volume has changed since the view was read.
func (v *volumeView) commit(ctx context.Context, rows []Rows) error {
	v.header.origin = v.origin
	rows[mainIndex].Values[headerIndex] = v.header.encode()
	return v.Store.Write(ctx, &Write{
		Volume: v.batch.volume,
		// The recorder's serials must reach the store in order, so this write cannot take one.
		Writer:   rand.Text(),
		Serial:   1,
		Expected: v.tables[mainIndex].Values[headerIndex],
		Rows:     slices.DeleteFunc(rows, func(rows Rows) bool { return len(rows.IDs) == 0 }),
	})
}

// Backup visits a record for each consumer and volume of every domain that keeps history, until
// a visit fails. It first writes what this replica holds. What other replicas hold is not in it.
func (r *Recorder) Backup(ctx context.Context, visit func(record string) error) error {
	if err := r.Flush(ctx); err != nil {
		return err
	}
	domains := *r.domains.Load()
	for _, name := range slices.Sorted(maps.Keys(domains)) {
		d := domains[name]
		for shard := range Shards {
			err := d.visitRows(ctx, shard, d.kept(Day), func(v Volume, main map[string]string) error {
				return d.backUpVolume(ctx, v, slices.Sorted(maps.Keys(main)), visit)
			})
			if err != nil {
				return fmt.Errorf("the history of %q: %w", name, err)
			}
		}
	}
	return nil
}

func (d *Domain) backUpVolume(ctx context.Context, v Volume, ids []string, visit func(string) error) error {
	for some := range slices.Chunk(ids, rowsPerBatch) {
		view, err := d.readPinnedView(ctx, v, some)
		if err != nil {
			return err
		}
		for i, id := range some {
			contributions, err := view.contributions(headerIndex + 1 + i)
			if err != nil {
				return err
			}
			record := backupRecord{volume: v, retention: *d.retention.Load(), id: id, contributions: contributions}
			if err := visit(record.encode()); err != nil {
				return err
			}
		}
	}
	return nil
}

// readPinnedView sees to it that the volume will know its own backup.
func (d *Domain) readPinnedView(ctx context.Context, v Volume, ids []string) (*volumeView, error) {
	for range maxConflicts {
		view, err := d.readView(ctx, v, ids)
		if err != nil || view.isPinned {
			return view, err
		}
		isInHeader := view.header.origin != 0
		err = view.commit(ctx, view.newRows())
		if errors.Is(err, ErrConflict) {
			continue
		}
		// A store that is full can still be backed up, if it has the origin in one place.
		if isInHeader {
			return view, nil
		}
		return view, err
	}
	return nil, ErrConflict
}

// A backupRecord is one consumer's history in one volume.
type backupRecord struct {
	volume Volume
	// retention is for a service whose rules keep no history of the domain yet.
	retention     Retention
	id            string
	contributions []contribution
}

func (r backupRecord) encode() string {
	b := bounded.AppendText([]byte{formatVersion}, r.volume.Domain)
	b = bounded.AppendText(b, r.id)
	for _, number := range []int{r.volume.Shard, r.volume.Number, r.retention.Hours, r.retention.Days} {
		b = binary.AppendUvarint(b, uint64(number))
	}
	contributions := slices.DeleteFunc(r.contributions, func(c contribution) bool { return len(c.sheet) == 0 })
	return string(appendContributions(b, contributions))
}

func parseBackupRecord(text string) (r backupRecord, _ error) {
	// No volume's number or retention is near this, and below it no time overflows.
	const tooHigh = 1 << 14
	in := newValueReader(text)
	if in.checkVersion() != nil {
		return r, ErrDamagedRecord
	}
	r.volume.Domain = in.Text()
	r.id = in.Text()
	r.volume.Shard = in.below(Shards)
	r.volume.Number = in.below(tooHigh)
	r.retention.Hours = in.below(tooHigh)
	r.retention.Days = in.below(tooHigh)
	r.contributions = readContributions(&in)
	if !in.OK() || r.id == headerID {
		return r, ErrDamagedRecord
	}
	return r, nil
}

// DomainWithGaps returns a domain whose kept history is known to lack usage, or "" if there is none.
func (r *Recorder) DomainWithGaps(ctx context.Context) (string, error) {
	for name, d := range *r.domains.Load() {
		if !d.isKept.Load() {
			continue
		}
		gaps, err := d.Gaps(ctx, d.kept(Day))
		if err != nil || len(gaps) > 0 {
			return name, err
		}
	}
	return "", nil
}
