package history

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

// errApplied says that an earlier write of a batch was applied, though it seemed to fail.
var errApplied = errors.New("the batch is already in the store")

// lapseSpacing keeps the shards' tables from all being freed at one moment.
const lapseSpacing = 5 * time.Second

// A merge is one attempt to work out the write that adds a batch to its volume.
type merge struct {
	*Book
	batch *batch
	now   time.Time

	write           Write
	pooled, dropped int64

	sheet sheet
	// closed has the hours that leave the Main table, by their day and consumer.
	closed map[Table]map[string][]entry
}

func (m *merge) prepare(ctx context.Context) error {
	v := m.batch.volume
	// The pooled row is read in case it is needed. It is last unless the batch has it.
	ids, entries := append([]string{headerID}, m.batch.ids...), append([]*entry{nil}, m.batch.entries...)
	pool := slices.Index(ids, PooledID)
	if pool < 0 {
		pool, ids, entries = len(ids), append(ids, PooledID), append(entries, nil)
	}
	stored := []Rows{{Table: Main, IDs: ids}}
	if err := m.recorder.Store.Read(ctx, v, stored); err != nil {
		return err
	}
	values := stored[0].Values
	if values[0] != "" && values[0] == m.batch.lastHeader {
		return errApplied
	}
	h, err := parseHeader(values[0])
	if err != nil {
		return fmt.Errorf("the stored history of shard %d %w", v.Shard, err)
	}
	m.write = Write{Volume: v, Writer: m.recorder.writer, Serial: m.batch.serial, Expected: values[0]}
	if err := m.admitNewcomers(ctx, &h, &stored[0], entries, pool); err != nil {
		return err
	}

	main := Rows{
		Table: Main, IDs: append(make([]string, 0, len(ids)), headerID), Values: make([]string, 1, len(ids)),
		Lifetime: m.lifetime((v.firstDay() + daysPerVolume + m.retention.Load().Days) * hoursPerDay),
	}
	for i, list := range entries {
		if list == nil {
			continue
		}
		if err := m.addToSheet(ids[i], values[i], list); err != nil {
			m.leaveUnreadable(err)
			continue
		}
		if values[i] == "" {
			h.rows++
		}
		main.IDs, main.Values = append(main.IDs, ids[i]), append(main.Values, m.sheet.encode())
	}
	main.Values[0] = h.encode()
	m.write.Rows = []Rows{main}
	return m.fileClosedHours(ctx)
}

// admitNewcomers moves to the pool the entries of ids that have no row, no record,
// and no room among those like them.
func (m *merge) admitNewcomers(ctx context.Context, h *header, stored *Rows, entries []*entry, pool int) error {
	var newcomers []string
	var places []int
	for i, id := range stored.IDs {
		if stored.Values[i] == "" && entries[i] != nil && i != pool {
			newcomers, places = append(newcomers, id), append(places, i)
		}
	}
	if len(newcomers) == 0 {
		return nil
	}
	registered, err := m.recorder.Registry.Registered(ctx, m.domain, newcomers)
	if err != nil {
		return err
	}
	for i, place := range places {
		switch {
		case registered[i]:
		case h.unregistered < m.recorder.Bounds.Unregistered:
			h.unregistered++
		case m.recorder.Registry.Remembers(m.domain, newcomers[i]): // the store has lost its record
		default:
			for e := entries[place]; e != nil; e = e.next {
				entries[pool] = &entry{hour: e.hour, next: entries[pool], Usage: e.Usage}
				m.pooled++
			}
			entries[place] = nil
		}
	}
	return nil
}

// addToSheet leaves in m.sheet a consumer's new row of the Main table.
func (m *merge) addToSheet(id, value string, list *entry) error {
	s, v := &m.sheet, m.batch.volume
	if err := s.parse(value); err != nil {
		return err
	}
	for e := list; e != nil; e = e.next {
		if err := s.add(firstHourSlot+e.hour-v.firstHour(), &e.Usage); err != nil {
			return err
		}
	}

	// The hours before the latest day are summed into their days, and moved out.
	var closed []entry
	latest := s.lines[len(s.lines)-1].day()
	for {
		first := slices.IndexFunc(s.lines, line.isHour)
		l := s.lines[first]
		if l.day() == latest {
			break
		}
		e := entry{hour: l.slot - firstHourSlot}
		s.lines = slices.Delete(s.lines, first, first+1)
		if err := errors.Join(s.addLineTo(&e.Usage, l), s.add(l.day(), &e.Usage)); err != nil {
			return err
		}
		closed = append(closed, e)
	}
	for _, e := range closed {
		m.close(id, e)
	}
	return nil
}

// close notes an hour of the volume for its day's table, unless that has lapsed.
func (m *merge) close(id string, e entry) {
	day := Table(e.hour / hoursPerDay)
	if m.lapseOfHours(day) <= hourOf(m.now) {
		return
	}
	if m.closed == nil {
		m.closed = map[Table]map[string][]entry{}
	}
	if m.closed[day] == nil {
		m.closed[day] = map[string][]entry{}
	}
	m.closed[day][id] = append(m.closed[day][id], e)
}

// fileClosedHours adds the closed hours to the write. Their tables change only with
// the volume's header, so the write's check of that covers them too.
func (m *merge) fileClosedHours(ctx context.Context) error {
	if len(m.closed) == 0 {
		return nil
	}
	var days []Rows
	for day, consumers := range m.closed {
		rows := Rows{Table: day, Lifetime: m.lifetime(m.lapseOfHours(day))}
		for id := range consumers {
			rows.IDs = append(rows.IDs, id)
		}
		days = append(days, rows)
	}
	if err := m.recorder.Store.Read(ctx, m.batch.volume, days); err != nil {
		return err
	}
	for _, rows := range days {
		for i, id := range rows.IDs {
			err := m.sheet.parse(rows.Values[i])
			for _, e := range m.closed[rows.Table][id] {
				if err == nil {
					err = m.sheet.add(firstHourSlot+e.hour, &e.Usage)
				}
			}
			if err != nil {
				m.leaveUnreadable(err)
				continue
			}
			rows.Values[i] = m.sheet.encode()
		}
	}
	m.write.Rows = append(m.write.Rows, days...)
	return nil
}

// leaveUnreadable gives up on one row, so that it holds up no other consumer.
func (m *merge) leaveUnreadable(err error) {
	if m.dropped++; m.recorder.Dropped.Load()+m.dropped == 1 {
		m.recorder.Log.Error("a consumer's stored history is left as it is, and its new usage dropped", "domain", m.domain, "error", "the row "+err.Error())
	}
}

func (m *merge) lapseOfHours(day Table) (hour int) {
	return m.batch.volume.firstHour() + (int(day)+1)*hoursPerDay + m.retention.Load().Hours
}

// lifetime has an hour to spare, for replicas whose clocks differ.
func (m *merge) lifetime(lapseHour int) time.Duration {
	return max(startOf(lapseHour).Sub(m.now), 0) + time.Hour + time.Duration(m.batch.volume.Shard)*lapseSpacing
}
