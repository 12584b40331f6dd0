package history

import (
	"cmp"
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
func (b *Book) SpanOfTotals(from, to time.Time) (Span, error) {
	span := Span{Hour.ceiling(from), Hour.ceiling(to)}.within(b.kept(Day))
	hoursFrom := b.kept(Hour).from
	// Of a split day, the start needs the hours from it on, and the end those before it.
	if span.from < span.to && (span.from%hoursPerDay != 0 && span.from < hoursFrom ||
		span.to%hoursPerDay != 0 && max(Day.floor(span.to), span.from) < hoursFrom) {
		return span, fmt.Errorf("hours are kept only from %s; %w", startOf(hoursFrom).Format(time.RFC3339), ErrSplitDay)
	}
	return span, nil
}

// Totals returns the usage in a span of each consumer of a shard that has any.
func (b *Book) Totals(ctx context.Context, shard int, span Span) (map[string]*Usage, error) {
	volumes, headers, err := b.rowOfEachVolume(ctx, shard, span, headerID)
	if err != nil {
		return nil, err
	}
	t := totals{span, map[string]*Usage{}}
	for i, v := range volumes {
		main, err := b.scan(ctx, v, headers[i])
		if err != nil {
			return nil, err
		}
		delete(main, PooledID)
		if len(span.splitDays(v)) > 0 {
			// Main is read again with the days' tables, since hours move from it to them.
			err = t.read(ctx, b.recorder.Store, v, slices.Collect(maps.Keys(main)))
		} else {
			for id, value := range main {
				err = cmp.Or(err, t.add(v, id, value))
			}
		}
		if err != nil {
			return nil, err
		}
	}
	return t.sums, nil
}

// PooledTotal returns the usage in a span of the ids that have no rows of their own.
// Each shard has a part of it.
func (b *Book) PooledTotal(ctx context.Context, span Span) (*Usage, error) {
	var parts [Shards]totals
	var reads errgroup.Group
	reads.SetLimit(shardsPerTurn)
	for shard := range parts {
		parts[shard] = totals{span, map[string]*Usage{}}
		reads.Go(func() error {
			volumes, pooled, err := b.rowOfEachVolume(ctx, shard, span, PooledID)
			for i := 0; err == nil && i < len(volumes); i++ {
				if pooled[i] != "" {
					err = parts[shard].read(ctx, b.recorder.Store, volumes[i], []string{PooledID})
				}
			}
			return err
		})
	}
	if err := reads.Wait(); err != nil {
		return nil, err
	}
	total := new(Usage)
	for _, part := range parts {
		total.Add(sumFor(part.sums, PooledID))
	}
	return total, nil
}

// rowOfEachVolume writes what a shard holds, and then reads one row from each of its volumes in a span.
func (b *Book) rowOfEachVolume(ctx context.Context, shard int, span Span, id string) (volumes []Volume, values []string, err error) {
	if err := b.flush(ctx, shard); err != nil {
		return nil, nil, err
	}
	volumes = span.volumes(b.domain, shard)
	values, err = readAcross(ctx, b.recorder.Store, volumes, id)
	return volumes, values, err
}

// totals sums consumers' usage in a span.
type totals struct {
	span Span
	sums map[string]*Usage
}

func (t totals) add(v Volume, id, value string) error {
	return sumRow(v, id, value, func(hour int, length Step) *Usage {
		if !t.span.holds(hour, int(length)) {
			return nil
		}
		return sumFor(t.sums, id)
	})
}

func (t totals) read(ctx context.Context, store Store, v Volume, ids []string) error {
	for ids := range slices.Chunk(ids, rowsPerBatch) {
		rows := []Rows{{Table: Main, IDs: ids}}
		for _, day := range t.span.splitDays(v) {
			rows = append(rows, Rows{Table: day, IDs: ids})
		}
		err := store.Read(ctx, v, rows)
		for _, table := range rows {
			for i := 0; err == nil && i < len(ids); i++ {
				// Hours can be gone within their retention, if it was shorter or memory ran out.
				if table.Table != Main && table.Values[i] == "" && hasClosed(rows[0].Values[i], table.Table) {
					return fmt.Errorf("the hours of %s are gone; %w", startOf(v.firstHour()+int(table.Table)*hoursPerDay).Format(time.DateOnly), ErrSplitDay)
				}
				err = t.add(v, ids[i], table.Values[i])
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// hasClosed reports whether a row of a Main table has moved out the hours of a day.
func hasClosed(value string, day Table) bool {
	var s sheet
	return s.parse(value) == nil && slices.ContainsFunc(s.lines, func(l line) bool { return l.slot == int(day) })
}

// splitDays returns the days of a volume that the span has only some hours of.
func (s Span) splitDays(v Volume) (days []Table) {
	for _, edge := range []int{s.from, s.to} {
		if day := edge/hoursPerDay - v.firstDay(); edge%hoursPerDay != 0 && day >= 0 && day < daysPerVolume {
			days = append(days, Table(day))
		}
	}
	return slices.Compact(days)
}

// scan returns the consumers' rows of a Main table, by id.
func (b *Book) scan(ctx context.Context, v Volume, header string) (map[string]string, error) {
	h, err := parseHeader(header)
	if err != nil {
		return nil, fmt.Errorf("the stored history of shard %d %w", v.Shard, err)
	}
	rows := map[string]string{}
	if h.rows == 0 {
		return rows, nil
	}
	if err := b.recorder.Store.Scan(ctx, v, func(id, value string) { rows[id] = value }); err != nil {
		return nil, err
	}
	// A scan that goes on after a failover can pass over rows.
	if delete(rows, headerID); len(rows) < h.rows {
		return nil, errors.New("some consumers' history went missing while it was read; try again")
	}
	return rows, nil
}
