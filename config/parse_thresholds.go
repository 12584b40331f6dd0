package config

import (
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// maxThresholds bounds the shares that one limit posts at.
const maxThresholds = 8

// readThresholds reads notify_at, and returns its percentages in ascending order.
func readThresholds(v yamlfile.Value) (percentages []Amount) {
	const highest = 1000 * One
	items := v.OneOrMore()
	if v.Present() && (len(items) == 0 || len(items) > maxThresholds) {
		v.Faultf("notify_at must list 1 to %d shares, such as [80%%, 100%%]", maxThresholds)
	}
	for _, item := range items {
		number, isPercentage := strings.CutSuffix(item.Text(), "%")
		percentage, err := ParseAmount(strings.TrimSpace(number))
		if !isPercentage || err != nil || percentage == 0 || percentage > highest {
			item.Faultf("%.40q is no share; write one above 0%% and up to %v%%, such as 80%%", item.Text(), highest)
			continue
		}
		percentages = append(percentages, percentage)
	}
	slices.Sort(percentages)
	return slices.Compact(percentages)
}
