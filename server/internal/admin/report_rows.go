package admin

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
)

// reportSums gathers portions of usage into the rows of a report.
type reportSums struct {
	*report
	byRow map[rowKey]*rowSums
	// cyclesOf has every cycle in which each consumer has usage, whether the report is of it or not.
	cyclesOf map[string][]history.Cycle
}

// A rowKey has no cycle unless the report is by cycles.
type rowKey struct {
	id    string
	cycle history.Cycle
}

// A partKey is what tells apart the parts of one row.
type partKey struct{ plan, group string }

type rowSums struct {
	parts map[partKey]*history.Usage
	// unplaced is the usage whose plan and group were not recorded, or nil.
	unplaced *history.Usage
}

func (rep *report) newSums() *reportSums {
	return &reportSums{report: rep, byRow: map[rowKey]*rowSums{}, cyclesOf: map[string][]history.Cycle{}}
}

func (s *reportSums) add(p history.Portion) {
	key := rowKey{id: p.ID}
	if s.cycles != nil {
		key.cycle = p.Cycle()
		if !slices.Contains(s.cyclesOf[p.ID], key.cycle) {
			s.cyclesOf[p.ID] = append(s.cyclesOf[p.ID], key.cycle)
		}
		if !s.cycles.Has(p) {
			return
		}
	}
	row := s.byRow[key]
	if row == nil {
		row = &rowSums{parts: map[partKey]*history.Usage{}}
		s.byRow[key] = row
	}
	if p.Subscription.IsKnown() {
		row.addToPart(partKey{plan: p.Subscription.Plan, group: p.Subscription.Group}, p.Usage)
		return
	}
	if row.unplaced == nil {
		row.unplaced = new(history.Usage)
	}
	row.unplaced.Add(p.Usage)
}

func (row *rowSums) addToPart(key partKey, u *history.Usage) {
	if row.parts[key] == nil {
		row.parts[key] = new(history.Usage)
	}
	row.parts[key].Add(u)
}

// rows returns the rows in the order of their ids, and then of their cycles.
func (s *reportSums) rows(ctx context.Context) ([]adminapi.ConsumerTotals, error) {
	keys := slices.SortedFunc(maps.Keys(s.byRow), func(a, b rowKey) int {
		return cmp.Or(strings.Compare(a.id, b.id), a.cycle.Start().Compare(b.cycle.Start()))
	})
	if err := s.placeByRecords(ctx, keys); err != nil {
		return nil, err
	}
	var rows []adminapi.ConsumerTotals
	for _, key := range keys {
		row := s.viewOf(key.id, s.byRow[key])
		if s.cycles != nil {
			if err := cmp.Or(s.cycles.CheckWhole(key.cycle), s.checkEnded(key.cycle.End())); err != nil {
				return nil, err
			}
			row.Start = key.cycle.Start()
			row.End = key.cycle.End()
			// The pooled row is of many consumers, each with its own cycle.
			row.CycleChanged = key.id != history.PooledID && slices.ContainsFunc(s.cyclesOf[key.id], key.cycle.Overlaps)
		}
		rows = append(rows, row)
	}
	return rows, nil
}

// placeByRecords puts usage that has no plan and group of its own under those of today.
func (s *reportSums) placeByRecords(ctx context.Context, keys []rowKey) error {
	var ids []string
	var rows []*rowSums
	for _, key := range keys {
		if row := s.byRow[key]; row.unplaced != nil {
			ids = append(ids, key.id)
			rows = append(rows, row)
		}
	}
	records, err := s.records.Records(ctx, s.rules.Name, ids)
	if err != nil {
		return err
	}
	fallback := planWithoutRecord(s.choices)
	for i, row := range rows {
		record := cmp.Or(records[i], new(policy.Record))
		row.addToPart(partKey{plan: cmp.Or(record.Plan, fallback), group: record.Group}, row.unplaced)
	}
	return nil
}

// planWithoutRecord returns the plan of a consumer whose record names none, or "" if that
// depends on the call.
func planWithoutRecord(choices []*config.PlanChoice) string {
	plan := ""
	for i, choice := range choices {
		differs := i > 0 && choice.Default != plan
		if choice.From != "" || differs {
			return ""
		}
		plan = choice.Default
	}
	return plan
}

func (s *reportSums) viewOf(id string, sums *rowSums) adminapi.ConsumerTotals {
	keys := slices.SortedFunc(maps.Keys(sums.parts), func(a, b partKey) int {
		return cmp.Or(strings.Compare(a.plan, b.plan), strings.Compare(a.group, b.group))
	})
	row := adminapi.ConsumerTotals{ID: id, Assumed: sums.unplaced != nil}
	var total history.Usage
	var plans, groups []string
	for _, key := range keys {
		// Each part is rounded first, so that the parts add up to the row as they are shown.
		total.Add(sums.parts[key].Rounded())
		plans = append(plans, key.plan)
		groups = append(groups, key.group)
		if len(keys) > 1 {
			row.Parts = append(row.Parts, adminapi.Part{Plan: key.plan, Group: key.group, Totals: s.totalsOf(sums.parts[key])})
		}
	}
	row.Totals = s.totalsOf(&total)
	row.Plan = nameAll(plans)
	row.Group = nameAll(groups)
	return row
}

// nameAll returns the one plan or group of a row. If there are several it names them all,
// so that the whole row is not taken to be of one.
func nameAll(names []string) string {
	slices.Sort(names)
	names = slices.Compact(names)
	if len(names) > 1 && names[0] == "" {
		names[0] = "(none)"
	}
	return strings.Join(names, " + ")
}
