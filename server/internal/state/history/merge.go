package history

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"
)

// errApplied says that an earlier write of a batch was applied, though it seemed to fail.
var errApplied = errors.New("the batch is already in the store")

const (
	// clockMargin is added to each table's lifetime, for replicas whose clocks differ.
	clockMargin = time.Hour
	// lapseSpacing is added for each shard, so that their tables are not all freed at one moment.
	lapseSpacing = 5 * time.Second
	// headerIndex is where the header is among the rows that a merge reads and writes.
	headerIndex = 0
)

// A merge is one attempt to work out the write that adds a batch to its volume. It leaves
// the batch as it is, so that after a conflict another attempt can start from that.
type merge struct {
	*Recorder
	domain *Domain
	batch  *batch
	now    time.Time

	// ids, stored and entries run in step: each row that was read, what it held, and the
	// list of entries to add to it, if any. The pooled row is at poolIndex.
	ids       []string
	stored    []string
	entries   []*entry
	poolIndex int
	header    header

	// row is the one being worked on.
	row row
	// closed has the hours that leave the Main table, by their day and consumer.
	closed map[Table]map[string][]closedHour

	// write is the result. The two counts are added to the Recorder's only if it succeeds.
	write         Write
	pooledEntries int64
	droppedRows   int64
}

// A closedHour is a consumer's usage in an hour before its latest day.
type closedHour struct {
	slot  int
	usage Usage
}

// prepare reads the store, and fills in the write.
func (m *merge) prepare(ctx context.Context) error {
	if err := m.readMain(ctx); err != nil {
		return err
	}
	storedHeader := m.stored[headerIndex]
	// No two writes have the same header, so if it is that of the last attempt, that landed.
	if storedHeader != "" && storedHeader == m.batch.lastHeader {
		return errApplied
	}
	var err error
	m.header, err = parseHeader(m.batch.volume, storedHeader)
	if err != nil {
		return err
	}
	if storedHeader == "" {
		m.header.origin = newOrigin()
	}
	if err := m.admitNewIDs(ctx); err != nil {
		return err
	}

	main := m.mergeMain()
	days, err := m.mergeDays(ctx)
	if err != nil {
		return err
	}
	m.write = Write{
		Volume:   m.batch.volume,
		Writer:   m.writer,
		Serial:   m.batch.serial,
		Expected: storedHeader,
		Rows:     append([]Rows{main}, days...),
	}
	return nil
}

// readMain reads the header and the batch's rows. It reads the pooled row too, since it
// cannot yet tell whether any of the batch will go there.
func (m *merge) readMain(ctx context.Context) error {
	m.ids = append([]string{headerID}, m.batch.ids...)
	m.entries = append([]*entry{nil}, m.batch.entries...)
	m.poolIndex = slices.Index(m.ids, PooledID)
	if m.poolIndex < 0 {
		m.poolIndex = len(m.ids)
		m.ids = append(m.ids, PooledID)
		m.entries = append(m.entries, nil)
	}
	rows := []Rows{{Table: Main, IDs: m.ids}}
	if err := m.Store.Read(ctx, m.batch.volume, rows); err != nil {
		return err
	}
	m.stored = rows[0].Values
	return nil
}

// admitNewIDs decides which of the ids that have no row get one. All with a record do, and
// a bounded number of the others. The usage of the rest goes to the pooled row.
func (m *merge) admitNewIDs(ctx context.Context) error {
	var newIDs []string
	var indexes []int
	for i, id := range m.ids {
		if m.stored[i] == "" && m.entries[i] != nil && i != m.poolIndex {
			newIDs = append(newIDs, id)
			indexes = append(indexes, i)
		}
	}
	if len(newIDs) == 0 {
		return nil
	}
	registered, err := m.Registry.Registered(ctx, m.domain.name, newIDs)
	if err != nil {
		return err
	}
	for i, id := range newIDs {
		if registered[i] {
			continue
		}
		if m.header.unregistered < m.Bounds.Unregistered {
			m.header.unregistered++
			continue
		}
		// If the cache has a record that the store lacks, the store has lost it.
		if !m.Registry.Remembers(m.domain.name, id) {
			m.moveToPool(indexes[i])
		}
	}
	return nil
}

func (m *merge) moveToPool(index int) {
	for e := m.entries[index]; e != nil; e = e.next {
		// The entry is copied, since linking it into another list would change the batch.
		m.entries[m.poolIndex] = &entry{hour: e.hour, subscription: e.subscription, next: m.entries[m.poolIndex], Usage: e.Usage}
		m.pooledEntries++
	}
	m.entries[index] = nil
}

// mergeMain returns the new rows of the Main table, with the header first.
func (m *merge) mergeMain() Rows {
	lapseDay := m.batch.volume.firstDay() + daysPerVolume + m.domain.retention.Load().Days
	main := Rows{
		Table:    Main,
		IDs:      make([]string, headerIndex+1, len(m.ids)),
		Values:   make([]string, headerIndex+1, len(m.ids)),
		Lifetime: m.lifetime(lapseDay * hoursPerDay),
	}
	for i, list := range m.entries {
		if list == nil {
			continue
		}
		value, err := m.mergeMainRow(m.ids[i], m.stored[i], list)
		if err != nil {
			m.leaveUnreadable(err)
			continue
		}
		if m.stored[i] == "" {
			m.header.rows++
		}
		main.IDs = append(main.IDs, m.ids[i])
		main.Values = append(main.Values, value)
	}
	// Only now is the count of rows known.
	main.IDs[headerIndex] = headerID
	main.Values[headerIndex] = m.header.encode()
	return main
}

// mergeMainRow returns a consumer's new row of the Main table.
func (m *merge) mergeMainRow(id, stored string, list *entry) (string, error) {
	if err := m.row.parse(stored); err != nil {
		return "", err
	}
	for e := list; e != nil; e = e.next {
		slot := firstHourSlot + e.hour - m.batch.volume.firstHour()
		if err := m.row.addUnder(slot, e.subscription, &e.Usage); err != nil {
			return "", err
		}
	}
	closed, err := closeEarlierHours(&m.row)
	if err != nil {
		return "", err
	}
	// The hours are noted only once the whole row has proved readable, and so will be written.
	for _, hour := range closed {
		m.noteClosed(id, hour)
	}
	return m.row.encode(), nil
}

// closeEarlierHours sums the hours before a row's latest day into their days, and takes
// them out of the row. The row must have an hour, so that its last cell is one.
func closeEarlierHours(r *row) (closed []closedHour, _ error) {
	latestDay := r.cells[len(r.cells)-1].day()
	for {
		index := slices.IndexFunc(r.cells, cell.isHour)
		earliest := r.cells[index]
		if earliest.day() == latestDay {
			return closed, nil
		}
		r.cells = slices.Delete(r.cells, index, index+1)

		hour := closedHour{slot: earliest.slot}
		readErr := r.addCellTo(&hour.usage, earliest)
		addErr := r.add(earliest.day(), &hour.usage)
		if err := errors.Join(readErr, addErr); err != nil {
			return nil, err
		}
		closed = append(closed, hour)
	}
}

// noteClosed keeps an hour for its day's table, unless that is past its retention.
func (m *merge) noteClosed(id string, hour closedHour) {
	day := Table(cell{slot: hour.slot}.day())
	if m.lapseOfHours(day) <= hourOf(m.now) {
		return
	}
	if m.closed == nil {
		m.closed = map[Table]map[string][]closedHour{}
	}
	if m.closed[day] == nil {
		m.closed[day] = map[string][]closedHour{}
	}
	m.closed[day][id] = append(m.closed[day][id], hour)
}

// mergeDays returns the new rows of the days' tables that the closed hours move to. Those
// tables change only with the volume's header, so the write's check of that covers them too.
func (m *merge) mergeDays(ctx context.Context) ([]Rows, error) {
	if len(m.closed) == 0 {
		return nil, nil
	}
	var days []Rows
	for day, byConsumer := range m.closed {
		days = append(days, Rows{
			Table:    day,
			IDs:      slices.Collect(maps.Keys(byConsumer)),
			Lifetime: m.lifetime(m.lapseOfHours(day)),
		})
	}
	// A row may be there already, since usage can come late, as a settlement's does.
	if err := m.Store.Read(ctx, m.batch.volume, days); err != nil {
		return nil, err
	}
	for _, rows := range days {
		for i, id := range rows.IDs {
			value, err := m.mergeDayRow(rows.Values[i], m.closed[rows.Table][id])
			if err != nil {
				m.leaveUnreadable(err) // it is written back as it was read
				continue
			}
			rows.Values[i] = value
		}
	}
	return days, nil
}

// mergeDayRow returns a consumer's new row of a day's table.
func (m *merge) mergeDayRow(stored string, hours []closedHour) (string, error) {
	if err := m.row.parse(stored); err != nil {
		return "", err
	}
	for i := range hours {
		if err := m.row.add(hours[i].slot, &hours[i].usage); err != nil {
			return "", err
		}
	}
	return m.row.encode(), nil
}

// leaveUnreadable gives up on one row, so that it holds up no other consumer. It is logged
// only if it is the first usage that this replica has lost.
func (m *merge) leaveUnreadable(err error) {
	m.droppedRows++
	isFirstLoss := m.Dropped.Load()+m.droppedRows == 1
	if isFirstLoss {
		m.Log.Error("a consumer's stored history is left as it is, and its new usage dropped",
			"domain", m.domain.name, "error", "the row "+err.Error())
	}
}

// lapseOfHours returns the hour at which the last hour of a day passes its retention.
func (m *merge) lapseOfHours(day Table) (hour int) {
	return m.batch.volume.firstHourOf(day) + hoursPerDay + m.domain.retention.Load().Hours
}

// lifetime returns how long to keep a table that is not needed from an hour on.
func (m *merge) lifetime(lapseHour int) time.Duration {
	needed := max(startOf(lapseHour).Sub(m.now), 0)
	return needed + clockMargin + time.Duration(m.batch.volume.Shard)*lapseSpacing
}
