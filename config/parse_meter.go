package config

import (
	"strings"

	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

func (s *scope) readMeter(v yamlfile.Value) *Meter {
	fields, _ := meterSection.read(v)
	m := &Meter{Name: v.Name()}
	m.Default, m.Skip = readAmountOrSkip(fields.Get("default"))
	items := fields.Get("weights").List()
	for _, item := range items {
		m.Weights = append(m.Weights, readWeight(item))
	}
	warnOfHiddenWeights(m.Weights, items, "weight")

	learn := fields.Get("learn")
	if learnFields, ok := learnSection.read(learn); ok {
		m.LearnBy = readKeys(learnSection.require(learn, learnFields, "by"))
	}
	m.Settle = readSettlement(fields.Get("settle"))
	s.notePrices(m, fields)
	return m
}

func readWeight(v yamlfile.Value) (w Weight) {
	fields, ok := weightSection.read(v)
	// An item that is no map has been reported. An empty one goes on, to lack its weight.
	if !ok && v.Present() {
		return w
	}
	w.Match = readConditions(fields.Get("match"))

	expr := fields.Get("expr")
	if !expr.Present() {
		w.Amount, w.Skip = readAmountOrSkip(weightSection.require(v, fields, "weight"))
		return w
	}
	forbid(fields, "cannot go with expr", "weight")
	if !expr.Spend(formulaCost) {
		return w
	}
	formula, err := compileFormula(expr.Text())
	if err != nil {
		expr.Faultf("expr: %v", err)
	}
	w.Formula = formula
	return w
}

func readConditions(match yamlfile.Value) (conditions []Condition) {
	fields, _ := match.Map()
	for _, field := range fields {
		conditions = append(conditions, Condition{Key: field.Value.Name(), Pattern: field.Value.Text()})
	}
	return conditions
}

// readAmountOrSkip returns One along with skip, since a meter that skips by default still
// needs a weight for a formula that fails.
func readAmountOrSkip(v yamlfile.Value) (amount Amount, skip bool) {
	if strings.EqualFold(v.Text(), "skip") {
		return One, true
	}
	return readAmount(v, One), false
}
