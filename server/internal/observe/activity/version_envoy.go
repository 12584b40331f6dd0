package activity

import "github.com/tollgate-rls/tollgate/config"

// This file has the parts of the rules that say where Envoy finds entries and amounts.

func (w rulesWriter) entry(entry *config.Entry) {
	w.origin(entry.Origin)
	w.numberField("V6Prefix", int64(entry.V6Prefix))
	listField(w.digest, "Paths", entry.Paths, w.pathValue)
	w.textField("Missing", entry.Missing)
	w.flagField("Optional", entry.Optional)
	w.end()
}

func (w rulesWriter) pathValue(path config.PathValue) {
	w.textField("Pattern", path.Pattern)
	w.textField("Value", path.Value)
	w.end()
}

func (w rulesWriter) origin(origin config.Origin) {
	w.textField("Kind", origin.Kind)
	w.textField("Text", origin.Text)
	w.end()
}

func (w rulesWriter) settlement(settlement *config.Settlement) {
	listField(w.digest, "Origins", settlement.Origins, w.origin)
	optionalField(w.digest, "Otherwise", settlement.Otherwise, func(amount *config.Amount) { w.amount(*amount) })
	w.end()
}
