package envoygen

import (
	"cel.dev/cel-go/common"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/parser"
)

// parseCEL returns the tree of an expression, or else what is wrong with it.
func parseCEL(source string, options ...parser.Option) (tree *ast.AST, fault string) {
	p, err := parser.NewParser(append(options, parser.Macros(parser.AllMacros...))...)
	if err != nil {
		return nil, err.Error()
	}
	tree, issues := p.Parse(common.NewTextSource(source))
	if faults := issues.GetErrors(); len(faults) > 0 {
		return nil, faults[0].Message
	}
	return tree, ""
}

// formulaKeys returns the entries that a weight's formula names. The list is not complete if
// the formula works out a key, or goes over them all.
func formulaKeys(source string) (keys []string, isComplete bool) {
	tree, _ := parseCEL(source, parser.EnableOptionalSyntax(true), parser.EnableIdentEscapeSyntax(true))
	if tree == nil {
		return nil, false
	}
	isEntries := func(e ast.NavigableExpr) bool { return e.Kind() == ast.IdentKind && e.AsIdent() == "entries" }
	isComplete = true
	for _, entries := range ast.MatchDescendants(ast.NavigateAST(tree), isEntries) {
		if key, ok := keyReadFrom(entries); ok {
			keys = append(keys, key)
		} else {
			isComplete = false
		}
	}
	return keys, isComplete
}

// keyReadFrom returns the key in entries.key, entries["key"], "key" in entries, and their optional forms.
func keyReadFrom(entries ast.NavigableExpr) (key string, ok bool) {
	parent, ok := entries.Parent()
	if !ok {
		return "", false
	}
	if parent.Kind() == ast.SelectKind {
		return parent.AsSelect().FieldName(), true
	}
	if parent.Kind() != ast.CallKind {
		return "", false
	}
	var operand ast.Expr
	switch call := parent.AsCall(); call.FunctionName() {
	case operators.Index, operators.OptIndex, operators.OptSelect:
		operand = call.Args()[1]
	case operators.In:
		operand = call.Args()[0]
	default:
		return "", false
	}
	if operand.Kind() != ast.LiteralKind {
		return "", false
	}
	key, ok = operand.AsLiteral().Value().(string)
	return key, ok
}
