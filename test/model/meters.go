package model

import (
	"fmt"
	"slices"
	"strings"
)

// This file has the meters of the rules, and what docs/meters.md says that they make of a call.

// Every rule file has the meters tokens and cash. Tokens are weighed by the entry op: a write is
// heavier, and a ping is skipped. Cash has one weight, which is a fraction. Some files also
// have usd, which has prices for those two.
const (
	tokens = "tokens"
	cash   = "cash"
	usd    = "usd"

	usualTokens = 2
	writeTokens = 5
	usualCash   = 0.5
)

// parts are the meters that Envoy settles, and that usd is made of.
var parts = []string{tokens, cash}

// meters are the keys that a rule file's meters may have or lack.
type meters struct {
	// learns is set if tokens learns a weight for each op.
	learns bool
	// tokensSettle and cashSettles are set if that meter has the key settle.
	tokensSettle bool
	cashSettles  bool
	// otherwise is that of each meter with settle, unless it is 0.
	otherwise float64
	// prices is zero if there is no meter usd.
	prices prices
}

// prices are what a million units of each part cost. A write's tokens cost writeMarkup times as much.
type prices struct{ tokens, cash float64 }

const (
	pricedPer   = 1e6
	writeMarkup = 2
)

func (m meters) arePriced() bool { return m.prices != prices{} }

func (m meters) hasSettle(meter string) bool {
	return (meter == tokens && m.tokensSettle) || (meter == cash && m.cashSettles)
}

// awaits reports whether a call's weight on a meter is an estimate that the rules say will be settled.
func (m meters) awaits(meter string, call Call) bool {
	if meter == usd {
		return slices.ContainsFunc(call.parts(), m.hasSettle)
	}
	return m.hasSettle(meter)
}

// parts returns those of usd that do not skip the call.
func (c Call) parts() []string {
	if _, skipped := c.tokenWeight(); skipped {
		return []string{cash}
	}
	return parts
}

func (c Call) hasOp(op string) bool {
	return slices.ContainsFunc(c.Descriptors, func(d Descriptor) bool { return d.Entries[0] == Entry{Key: "op", Value: op} })
}

// tokenWeight returns what the weights of the meter tokens make of a call, and whether they skip it.
func (c Call) tokenWeight() (weight float64, skipped bool) {
	// The first weight that matches wins, and write is listed before ping.
	if c.hasOp("write") {
		return writeTokens, false
	}
	return usualTokens, c.hasOp("ping")
}

// isReport reports whether the call goes to the rule with reports. Such a call has no other rule.
func (c Call) isReport() bool { return c.Descriptors[0].Entries[0].Key == reportsKey }

// priceOf returns what one unit of a part costs in a call.
func (m meters) priceOf(part string, call Call) float64 {
	switch {
	case part == cash:
		return m.prices.cash / pricedPer
	case call.hasOp("write"):
		return writeMarkup * m.prices.tokens / pricedPer
	}
	return m.prices.tokens / pricedPer
}

// weigh returns the weight of one hit on a meter, before any learning or cap.
func (m meters) weigh(meter string, call Call) (weight float64) {
	switch {
	case meter == usd && call.isReport():
		return m.priceOf(tokens, call)
	case meter == "" || call.isReport():
		return 1
	case meter == cash:
		return usualCash
	case meter == tokens:
		weight, _ = call.tokenWeight()
		return weight
	}
	for _, part := range call.parts() {
		weight += m.priceOf(part, call) * m.weigh(part, call)
	}
	return weight
}

// yaml returns the rule file's key meters.
func (m meters) yaml() string {
	var text textBuilder
	fmt.Fprintf(&text, "meters:\n  %s: {default: %v%s}\n", cash, usualCash, m.settleYAML(cash))
	weights := []string{
		fmt.Sprintf("{match: {op: write}, weight: %v}", writeTokens),
		"{match: {op: ping}, weight: skip}",
		// A report heeds neither a weight nor a skip.
		fmt.Sprintf("{match: {%s: e}, weight: skip}", reportsKey),
	}
	fmt.Fprintf(&text, "  %s: {default: %v, weights: [%s]", tokens, usualTokens, strings.Join(weights, ", "))
	text.addIf(m.learns, ", learn: {by: [op]}")
	text.WriteString(m.settleYAML(tokens) + "}\n")

	const price = "per: %.0f, of: {tokens: %.2f, cash: %.2f}}\n"
	text.addIf(m.arePriced(), "  %s:\n    prices:\n", usd)
	text.addIf(m.arePriced(), "      - {match: {op: write}, "+price, pricedPer, writeMarkup*m.prices.tokens, m.prices.cash)
	text.addIf(m.arePriced(), "      - {"+price, pricedPer, m.prices.tokens, m.prices.cash)
	return text.String()
}

func (m meters) settleYAML(meter string) string {
	switch {
	case !m.hasSettle(meter):
		return ""
	case m.otherwise > 0:
		return fmt.Sprintf(", settle: {otherwise: %v}", m.otherwise)
	}
	return ", settle: {}"
}
