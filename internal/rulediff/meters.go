package rulediff

import (
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/config"
)

// meter compares two versions of a meter. Where Envoy finds its amount is no concern of callers.
func (d *Differ) meter(at Place, before, after *config.Meter) {
	if !reflect.DeepEqual(weightsOf(before), weightsOf(after)) {
		d.Note(at, "it weighs calls differently")
	}
	if change, ok := changeOfWords(at, describeSettling(before), describeSettling(after)); ok {
		d.Report(change)
	}
	d.prices(at, before.Prices, after.Prices)
}

// weightsOf returns what says how a meter weighs calls, with its formulas as their source.
func weightsOf(m *config.Meter) config.Meter {
	written := *m
	written.Settle = nil
	written.Prices = nil
	written.Weights = slices.Clone(m.Weights)
	for i, weight := range written.Weights {
		if weight.Formula != nil {
			written.Weights[i].Formula = &config.Formula{Source: weight.Formula.Source}
		}
	}
	return written
}

func describeSettling(m *config.Meter) string {
	switch {
	case m.Settle == nil:
		return ""
	case m.Settle.Otherwise == nil:
		return "settled, otherwise the estimate"
	}
	return "settled, otherwise " + m.Settle.Otherwise.String()
}

// prices reports each price that changes, since people invoice by them. Two are versions of one
// price if they match the same calls.
func (d *Differ) prices(at Place, before, after []config.Price) {
	was, oldOrder := describePrices(before)
	is, newOrder := describePrices(after)
	isGone := func(calls string) bool { return is[calls] == "" }
	isNew := func(calls string) bool { return was[calls] == "" }

	report := func(calls string) {
		if change, ok := changeOfWords(at, was[calls], is[calls]); ok {
			change.note = "the price of " + calls + ": " + change.note
			d.Report(change)
		}
	}
	for _, calls := range oldOrder {
		if isGone(calls) {
			report(calls)
		}
	}
	for _, calls := range newOrder {
		report(calls)
	}
	// The first price that matches wins.
	if !slices.Equal(slices.DeleteFunc(oldOrder, isGone), slices.DeleteFunc(newOrder, isNew)) {
		d.Note(at, "its prices are tried in another order")
	}
}

// describePrices returns the words for each price by the calls that it matches, and those in order.
func describePrices(prices []config.Price) (words map[string]string, order []string) {
	words = map[string]string{}
	for _, price := range prices {
		calls := describeMatch(price.Match)
		if words[calls] != "" {
			continue // it never applies
		}
		var parts []string
		for _, part := range price.Of {
			parts = append(parts, fmt.Sprintf("%s %v", part.Meter.Name, part.Amount))
		}
		words[calls] = fmt.Sprintf("%s per %d", strings.Join(parts, ", "), price.Per)
		order = append(order, calls)
	}
	return words, order
}

func describeMatch(conditions []config.Condition) string {
	if len(conditions) == 0 {
		return "any other call"
	}
	var parts []string
	for _, condition := range conditions {
		parts = append(parts, condition.Key+"="+condition.Pattern)
	}
	slices.Sort(parts)
	return strings.Join(parts, ",")
}
