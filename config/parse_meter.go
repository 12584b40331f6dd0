package config

import (
	"strings"

	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

func readMeter(v yamlfile.Value) *Meter {
	fields, _ := meterSection.read(v)
	m := &Meter{Name: v.Name()}
	m.Default, m.Skip = readAmountOrSkip(fields.Get("default"))
	items := fields.Get("weights").List()
	for _, item := range items {
		m.Weights = append(m.Weights, readWeight(item))
	}
	warnOfHiddenWeights(m.Weights, items)
	if learn, ok := learnSection.read(fields.Get("learn")); ok {
		m.LearnBy = readKeys(learnSection.require(fields.Get("learn"), learn, "by"))
	}
	return m
}

func readWeight(v yamlfile.Value) (w Weight) {
	fields, ok := weightSection.read(v)
	if !ok && v.Present() {
		return w
	}
	conditions, _ := fields.Get("match").Map()
	for _, condition := range conditions {
		w.Match = append(w.Match, Condition{condition.Value.Name(), condition.Value.Text()})
	}
	expr := fields.Get("expr")
	if !expr.Present() {
		w.Amount, w.Skip = readAmountOrSkip(weightSection.require(v, fields, "weight"))
		return w
	}
	forbid(fields, "cannot go with expr", "weight")
	if !expr.Spend(formulaCost) {
		return w
	}
	var err error
	if w.Formula, err = compileFormula(expr.Text()); err != nil {
		expr.Faultf("expr: %v", err)
	}
	return w
}

func readAmountOrSkip(v yamlfile.Value) (amount Amount, skip bool) {
	if strings.EqualFold(v.Text(), "skip") {
		return One, true
	}
	return readAmount(v, One), false
}
