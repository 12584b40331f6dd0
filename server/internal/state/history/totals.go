package history

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
)

// ErrSplitDay is wrapped by the error for totals of part of a day whose hours are gone.
var ErrSplitDay = errors.New("from and to must be midnight UTC on days whose hours are no longer kept")

// SpanOfTotals returns the kept hours that start from one time and before another, so
// that totals of times that adjoin share no hour. It fails if the span would split a
// day whose hours are no longer kept.
func (d *Domain) SpanOfTotals(from, to time.Time) (Span, error) {
	asked := Span{from: Hour.ceiling(from), to: Hour.ceiling(to)}
	span := asked.within(d.kept(Day))
	if span.isEmpty() {
		return span, nil
	}
	// Of a split day, the start needs the hours from it on, and the end those before it.
	hoursFrom := d.kept(Hour).from
	startLacksHours := !isMidnight(span.from) && span.from < hoursFrom
	endLacksHours := !isMidnight(span.to) && max(Day.floor(span.to), span.from) < hoursFrom
	if startLacksHours || endLacksHours {
		return span, fmt.Errorf("hours are kept only from %s; %w", startOf(hoursFrom).Format(time.RFC3339), ErrSplitDay)
	}
	return span, nil
}

// Totals returns the usage in a span of each consumer of a shard that has any. It leaves
// out the pooled usage, which PooledTotal gives.
func (d *Domain) Totals(ctx context.Context, shard int, span Span) (map[string]*Usage, error) {
	volumes, headers, err := d.rowOfEachVolume(ctx, shard, span, headerID)
	if err != nil {
		return nil, err
	}
	t := d.newTotals(span)
	for i, v := range volumes {
		if err := t.addVolume(ctx, v, headers[i]); err != nil {
			return nil, err
		}
	}
	return t.sums, nil
}

// PooledTotal returns the usage in a span of the ids that have no rows of their own.
// Each shard has a part of it.
func (d *Domain) PooledTotal(ctx context.Context, span Span) (*Usage, error) {
	var parts [Shards]*Usage
	var reads errgroup.Group
	reads.SetLimit(shardsPerTurn)
	for shard := range parts {
		reads.Go(func() (err error) {
			parts[shard], err = d.pooledInShard(ctx, shard, span)
			return err
		})
	}
	if err := reads.Wait(); err != nil {
		return nil, err
	}
	total := new(Usage)
	for _, part := range parts {
		total.Add(part)
	}
	return total, nil
}

func (d *Domain) pooledInShard(ctx context.Context, shard int, span Span) (*Usage, error) {
	volumes, pooled, err := d.rowOfEachVolume(ctx, shard, span, PooledID)
	if err != nil {
		return nil, err
	}
	t := d.newTotals(span)
	for i, v := range volumes {
		// Most volumes have no pooled row, and cost no further read.
		if pooled[i] == "" {
			continue
		}
		if err := t.readAndAdd(ctx, v, []string{PooledID}); err != nil {
			return nil, err
		}
	}
	return sumFor(t.sums, PooledID), nil
}

// rowOfEachVolume writes what a shard holds, and then reads one row from each of its volumes in a span.
func (d *Domain) rowOfEachVolume(ctx context.Context, shard int, span Span, id string) ([]Volume, []string, error) {
	if err := d.flush(ctx, shard); err != nil {
		return nil, nil, err
	}
	volumes := span.volumes(d.name, shard)
	values, err := readAcross(ctx, d.recorder.Store, volumes, id)
	return volumes, values, err
}

// totals sums consumers' usage in a span.
type totals struct {
	store Store
	span  Span
	sums  map[string]*Usage // by id
}

func (d *Domain) newTotals(span Span) totals {
	return totals{store: d.recorder.Store, span: span, sums: map[string]*Usage{}}
}

// addVolume adds all the consumers of a volume.
func (t totals) addVolume(ctx context.Context, v Volume, storedHeader string) error {
	main, err := t.scan(ctx, v, storedHeader)
	if err != nil {
		return err
	}
	delete(main, PooledID)
	if len(t.span.splitDays(v)) > 0 {
		// Main is read again, at one instant with the days' tables. Otherwise hours that
		// moved from it to them in between would be counted twice.
		return t.readAndAdd(ctx, v, slices.Collect(maps.Keys(main)))
	}
	for id, value := range main {
		if err := t.addRow(v, id, value); err != nil {
			return err
		}
	}
	return nil
}

// scan returns the consumers' rows of a Main table, by id.
func (t totals) scan(ctx context.Context, v Volume, storedHeader string) (map[string]string, error) {
	h, err := parseHeader(v, storedHeader)
	if err != nil {
		return nil, err
	}
	rows := map[string]string{}
	if h.rows == 0 {
		return rows, nil
	}
	err = t.store.Scan(ctx, v, func(id, value string) { rows[id] = value })
	if err != nil {
		return nil, err
	}
	delete(rows, headerID)
	// A scan that goes on after a failover can pass over rows.
	if len(rows) < h.rows {
		return nil, errors.New("some consumers' history went missing while it was read; try again")
	}
	return rows, nil
}

// readAndAdd adds some consumers' rows of the Main table, and of the days that the span splits.
// Nothing is counted twice, since the cell of a split day is not wholly in the span.
func (t totals) readAndAdd(ctx context.Context, v Volume, ids []string) error {
	days := t.span.splitDays(v)
	for chunk := range slices.Chunk(ids, rowsPerBatch) {
		tables := mainAndDays(days, chunk)
		if err := t.store.Read(ctx, v, tables); err != nil {
			return err
		}
		if err := t.addTables(v, tables); err != nil {
			return err
		}
	}
	return nil
}

// addTables adds rows that were read together, with those of Main first.
func (t totals) addTables(v Volume, tables []Rows) error {
	main := tables[0]
	for _, rows := range tables {
		for i, id := range rows.IDs {
			// Hours can be gone within their retention, if it was shorter or memory ran out.
			lacksHours := rows.Table != Main && rows.Values[i] == ""
			if lacksHours && hasClosed(main.Values[i], rows.Table) {
				date := startOf(v.firstHourOf(rows.Table)).Format(time.DateOnly)
				return fmt.Errorf("the hours of %s are gone; %w", date, ErrSplitDay)
			}
			if err := t.addRow(v, id, rows.Values[i]); err != nil {
				return err
			}
		}
	}
	return nil
}

func (t totals) addRow(v Volume, id, value string) error {
	return sumRow(v, id, value, func(start int, length Step) *Usage {
		if !t.span.holds(start, length) {
			return nil
		}
		return sumFor(t.sums, id)
	})
}

// hasClosed reports whether a row of a Main table has moved out the hours of a day.
// That is when it gets a cell for the day.
func hasClosed(value string, day Table) bool {
	var r row
	if err := r.parse(value); err != nil {
		return false
	}
	return slices.ContainsFunc(r.cells, func(c cell) bool { return c.slot == int(day) })
}
