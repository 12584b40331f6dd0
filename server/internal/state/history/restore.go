package history

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
)

// ErrDamagedRecord says that a record of a backup cannot be read.
var ErrDamagedRecord = errors.New("a record of history is damaged, or is from a later release")

// Restore adds what the store lacks of some records of a backup. Doing that again changes nothing.
func (r *Recorder) Restore(ctx context.Context, texts []string) error {
	byVolume := map[Volume][]backupRecord{}
	for _, text := range texts {
		record, err := parseBackupRecord(text)
		if err != nil {
			return err
		}
		byVolume[record.volume] = append(byVolume[record.volume], record)
	}
	for v, records := range byVolume {
		d := r.Domain(v.Domain)
		if d == nil {
			d = &Domain{recorder: r, name: v.Domain}
			d.retention.Store(&records[0].retention)
		}
		for some := range slices.Chunk(records, rowsPerBatch) {
			if err := d.restoreRows(ctx, v, some); err != nil {
				return fmt.Errorf("the history of %q: %w", v.Domain, err)
			}
		}
	}
	return nil
}

func (d *Domain) restoreRows(ctx context.Context, v Volume, records []backupRecord) error {
	ids := make([]string, len(records))
	for i, record := range records {
		ids[i] = record.id
	}
	for range maxConflicts {
		view, err := d.readView(ctx, v, ids)
		if err != nil {
			return err
		}
		err = view.restore(ctx, records)
		if !errors.Is(err, ErrConflict) {
			return err
		}
	}
	return ErrConflict
}

func (v *volumeView) restore(ctx context.Context, records []backupRecord) error {
	if v.lapseOfDays() <= hourOf(v.now) {
		return nil
	}
	rows := v.newRows()
	for i, record := range records {
		if err := v.restoreRow(rows, headerIndex+1+i, record); err != nil {
			return err
		}
	}
	hasOnlyHeader := len(rows[mainIndex].IDs) == 1
	if hasOnlyHeader {
		return nil
	}
	return v.commit(ctx, rows)
}

// restoreRow adds to rows those that a record changes, if any.
func (v *volumeView) restoreRow(rows []Rows, index int, record backupRecord) error {
	held, err := v.contributions(index)
	if err != nil {
		return err
	}
	change := sheet{}
	for _, theirs := range record.contributions {
		v.dropLapsedHours(theirs.sheet)
		i := slices.IndexFunc(held, func(c contribution) bool { return c.origin == theirs.origin })
		if i < 0 {
			i = len(held)
			held = append(held, contribution{origin: theirs.origin, sheet: sheet{}})
		}
		held[i].update(theirs, change)
	}
	change.prune()
	if len(change) == 0 {
		return nil
	}

	values, err := v.changedRows(index, change)
	if err != nil {
		return err
	}
	values[creditIndex] = encodeCreditRow(v.origin, held[1:])
	for table, value := range values {
		rows[table].IDs = append(rows[table].IDs, record.id)
		rows[table].Values = append(rows[table].Values, value)
	}
	if v.tables[mainIndex].Values[index] == "" {
		v.header.rows++
	}
	return nil
}

// update takes each slot that is further on in another copy of the contribution, and adds the
// difference to change. Settlements count no calls, so with as many calls the later copy is further on.
func (c *contribution) update(other contribution, change sheet) {
	for slot, parts := range other.sheet {
		moreCalls := other.sheet.calls(slot) - c.sheet.calls(slot)
		isLater := other.asOf > c.asOf || c.sheet[slot] == nil
		isFurther := moreCalls > 0 || (moreCalls == 0 && isLater)
		if !isFurther {
			continue
		}
		for subscription, u := range c.sheet[slot] {
			change.subtract(slot, subscription, u)
		}
		for subscription, u := range parts {
			change.add(slot, subscription, u)
		}
		c.sheet[slot] = parts
	}
	c.asOf = max(c.asOf, other.asOf)
}

// changedRows returns a consumer's rows with a change added, by the index of their table. The
// hours all go to their days' tables, as closed hours do.
func (v *volumeView) changedRows(index int, change sheet) (map[int]string, error) {
	main := new(row)
	rows := map[int]*row{mainIndex: main}
	err := main.parse(v.tables[mainIndex].Values[index])
	// Days come first, so each has its main subscription by the time of its hours.
	for _, slot := range slices.Sorted(maps.Keys(change)) {
		for _, subscription := range slices.Sorted(maps.Keys(change[slot])) {
			u := change[slot][subscription]
			if slot < firstHourSlot {
				err = errors.Join(err, main.addUnder(slot, ParseSubscription(subscription), u))
				continue
			}
			table := v.tableOfHours(slot)
			if rows[table] == nil {
				rows[table] = new(row)
				err = errors.Join(err, rows[table].parse(v.tables[table].Values[index]))
			}
			err = errors.Join(err, rows[table].add(slot, u))
			isShare := subscription != "" && subscription != main.mainSubscriptionOf(cell{slot: slot}.day())
			if isShare {
				err = errors.Join(err, rows[table].add(slot, shareOf(subscription, u)))
			}
		}
	}
	values := map[int]string{}
	for table, r := range rows {
		values[table] = r.encode()
	}
	return values, err
}
