package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"math/big"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

// splitRows returns a row for each plan and group that each consumer had.
func splitRows(rows []adminapi.ConsumerTotals) []adminapi.ConsumerTotals {
	split := []adminapi.ConsumerTotals{}
	for _, row := range rows {
		parts := row.Parts
		if len(parts) == 0 {
			split = append(split, row)
		}
		row.Parts = nil
		for _, part := range parts {
			row.Plan = part.Plan
			row.Group = part.Group
			row.Totals = part.Totals
			split = append(split, row)
		}
	}
	return split
}

// groupTotals is what consumers used while they were in one group, or in none if that is empty.
type groupTotals struct {
	Group string `json:"group"`
	adminapi.Totals
	// Start and End are set only in a report by cycles.
	Start time.Time `json:"start,omitzero"`
	End   time.Time `json:"end,omitzero"`
	// Assumed is set if it is for any of the consumers.
	Assumed bool `json:"assumed,omitempty"`
}

// sumByGroup returns a row for each group and cycle. They add up to the same as the consumers' rows.
func sumByGroup(rows []adminapi.ConsumerTotals) ([]groupTotals, error) {
	rows = splitRows(rows)
	slices.SortStableFunc(rows, byGroupAndCycle)

	groups := []groupTotals{}
	for i, row := range rows {
		if i == 0 || byGroupAndCycle(rows[i-1], row) != 0 {
			groups = append(groups, groupTotals{Group: row.Group, Start: row.Start, End: row.End})
		}
		group := &groups[len(groups)-1]
		group.Assumed = group.Assumed || row.Assumed
		if err := addTotals(&group.Totals, &row.Totals); err != nil {
			return nil, err
		}
	}
	return groups, nil
}

func byGroupAndCycle(a, b adminapi.ConsumerTotals) int {
	return cmp.Or(strings.Compare(a.Group, b.Group), a.Start.Compare(b.Start), a.End.Compare(b.End))
}

func addTotals(sum, more *adminapi.Totals) error {
	var a adder
	sum.Allowed += more.Allowed
	sum.Denied += more.Denied
	sum.Requests = a.number(sum.Requests, more.Requests)
	sum.RefusedProbes = a.number(sum.RefusedProbes, more.RefusedProbes)
	sum.Units = a.figures(sum.Units, more.Units)
	sum.Estimated = a.figures(sum.Estimated, more.Estimated)
	sum.Unsettled = a.figures(sum.Unsettled, more.Unsettled)
	sum.DeniedBy = a.figures(sum.DeniedBy, more.DeniedBy)
	sum.OverLimit = a.figures(sum.OverLimit, more.OverLimit)
	return a.err
}

// An adder adds decimals exactly. Its sums mean nothing unless err is nil after the last.
type adder struct{ err error }

func (a *adder) figures(sum, more map[string]json.Number) map[string]json.Number {
	total := map[string]json.Number{}
	maps.Copy(total, sum)
	for name, number := range more {
		total[name] = a.number(total[name], number)
	}
	return total
}

// number takes an empty number for 0.
func (a *adder) number(x, y json.Number) json.Number {
	sum := new(big.Rat)
	for _, number := range []json.Number{x, y} {
		term, ok := new(big.Rat).SetString(cmp.Or(number.String(), "0"))
		if !ok {
			a.err = fmt.Errorf("the server's answer has %q for a number", number)
			return "0"
		}
		sum.Add(sum, term)
	}
	// A sum of decimals is one too, so these places hold all of it.
	places, _ := sum.FloatPrec()
	return json.Number(sum.FloatString(places))
}
