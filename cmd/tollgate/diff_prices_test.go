package main

import (
	"strings"
	"testing"
)

func TestDiffTellsOfPricesAndSettling(t *testing.T) {
	const big, other = "{match: {model: big}, per: 1000, of: {in: 2.5}}", "{of: {in: 1}}"
	rules := func(in string, prices ...string) string {
		return "domain: d\nmeters: {in: {" + in + "}, usd: {prices: [" + strings.Join(prices, ", ") + "]}}"
	}
	for _, c := range []struct{ before, after, want string }{
		{rules("", big, other), rules("", big, other), "In all: no limit changes"},
		{rules("", big, other), rules("", strings.ReplaceAll(big, "2.5", "3"), other), "changes   d meter usd: the price of model=big: in 2.5 per 1000 -> in 3 per 1000\n"},
		{rules("", other), rules("", big, other), "appears   d meter usd: the price of model=big: in 2.5 per 1000\n"},
		{rules("", big, other), rules("", other, big), "changes   d meter usd: its prices are tried in another order\n"},
		{rules("settle: {}", other), rules("settle: {otherwise: 9}", other), "changes   d meter in: settled, otherwise the estimate -> settled, otherwise 9\n"},
	} {
		inFolder(t, "old", c.before, "new", c.after)
		if output, ok := execute("diff", "old", "new"); !ok || !strings.Contains(output, c.want) || strings.Contains(output, "weighs") {
			t.Errorf("from\n%s\nto\n%s\ngot\n%swant\n%s", c.before, c.after, output, c.want)
		}
	}
}
