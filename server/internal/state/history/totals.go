package history

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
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

// VisitShard visits the portions in a span of each consumer of a shard. It leaves out the
// pooled usage, which VisitPooled gives.
func (d *Domain) VisitShard(ctx context.Context, shard int, span Span, visit func(Portion)) error {
	return d.visitRows(ctx, shard, span, func(v Volume, main map[string]string) error {
		t := d.newTotals(span, visit)
		if len(span.splitDays(v)) > 0 {
			// Main is read again, at one instant with the days' tables. Otherwise hours that
			// moved from it to them in between would be counted twice.
			return t.readAndAdd(ctx, v, slices.Collect(maps.Keys(main)))
		}
		for id, value := range main {
			if err := t.readMain(v, id, value); err != nil {
				return err
			}
		}
		return nil
	})
}

// visitRows visits the consumers' rows of the Main table of each of a shard's volumes in a span.
func (d *Domain) visitRows(ctx context.Context, shard int, span Span, visit func(Volume, map[string]string) error) error {
	volumes, headers, err := d.rowOfEachVolume(ctx, shard, span, headerID)
	if err != nil {
		return err
	}
	for i, v := range volumes {
		main, err := d.scan(ctx, v, headers[i])
		if err != nil {
			return err
		}
		delete(main, PooledID)
		if err := visit(v, main); err != nil {
			return err
		}
	}
	return nil
}

// VisitPooled visits the portions in a span of the ids that have no rows of their own,
// one at a time. Each shard has some.
func (d *Domain) VisitPooled(ctx context.Context, span Span, visit func(Portion)) error {
	visit = oneAtATime(visit)
	return forEachShard(ctx, func(ctx context.Context, shard int) error {
		return d.visitPooledInShard(ctx, shard, span, visit)
	})
}

// forEachShard works on several shards at once, and stops at the first error.
func forEachShard(ctx context.Context, work func(ctx context.Context, shard int) error) error {
	shards, ctx := errgroup.WithContext(ctx)
	shards.SetLimit(shardsPerTurn)
	for shard := range Shards {
		shards.Go(func() error {
			if err := ctx.Err(); err != nil {
				return err
			}
			return work(ctx, shard)
		})
	}
	return shards.Wait()
}

func oneAtATime(visit func(Portion)) func(Portion) {
	var mu sync.Mutex
	return func(p Portion) {
		mu.Lock()
		defer mu.Unlock()
		visit(p)
	}
}

func (d *Domain) visitPooledInShard(ctx context.Context, shard int, span Span, visit func(Portion)) error {
	volumes, pooled, err := d.rowOfEachVolume(ctx, shard, span, PooledID)
	if err != nil {
		return err
	}
	t := d.newTotals(span, visit)
	for i, v := range volumes {
		// Most volumes have no pooled row, and cost no further read.
		if pooled[i] == "" {
			continue
		}
		if err := t.readAndAdd(ctx, v, []string{PooledID}); err != nil {
			return err
		}
	}
	return nil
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

// totals reads what a total of a span needs.
type totals struct {
	store Store
	portionReader
}

func (d *Domain) newTotals(span Span, visit func(Portion)) *totals {
	return &totals{store: d.recorder.Store, portionReader: portionReader{span: span, visit: visit}}
}

// scan returns the consumers' rows of a Main table, by id.
func (d *Domain) scan(ctx context.Context, v Volume, storedHeader string) (map[string]string, error) {
	h, err := parseHeader(v, storedHeader)
	if err != nil {
		return nil, err
	}
	rows := map[string]string{}
	if h.rows == 0 {
		return rows, nil
	}
	err = d.recorder.Store.Scan(ctx, v, func(id, value string) { rows[id] = value })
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
func (t *totals) readAndAdd(ctx context.Context, v Volume, ids []string) error {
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
func (t *totals) addTables(v Volume, tables []Rows) error {
	for i, main := range tables[0].Values {
		for _, day := range tables[1:] {
			// Hours can be gone within their retention, if it was shorter or memory ran out.
			if day.Values[i] == "" && hasClosed(main, day.Table) {
				date := startOf(v.firstHourOf(day.Table)).Format(time.DateOnly)
				return fmt.Errorf("the hours of %s are gone; %w", date, ErrSplitDay)
			}
		}
		if err := t.readTables(v, tables, i); err != nil {
			return err
		}
	}
	return nil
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
