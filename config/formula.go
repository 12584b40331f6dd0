package config

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/ext"
)

// formulaCostLimit bounds the work of one evaluation, since that is done during a call and
// on the caller's text. It is in CEL's cost units, roughly one for each operation.
const formulaCostLimit = 10_000

// formulaEnvironment is built on first use, so rule sets without a formula never pay for it.
var formulaEnvironment = sync.OnceValues(func() (*cel.Env, error) {
	return cel.NewEnv(
		cel.Variable("entries", cel.MapType(cel.StringType, cel.StringType)),
		cel.OptionalTypes(),
		cel.CrossTypeNumericComparisons(true),
		ext.Strings(),
		ext.Math(),
	)
})

// A Formula is a CEL expression that weighs a call from its entries.
type Formula struct {
	Source  string
	program cel.Program
}

func compileFormula(source string) (*Formula, error) {
	env, err := formulaEnvironment()
	if err != nil {
		return nil, err
	}
	ast, issues := env.Compile(source)
	if issues.Err() != nil {
		first := issues.Errors()[0]
		return nil, fmt.Errorf("%s (at character %d)", first.Message, first.Location.Column()+1)
	}
	// The type of a dynamic result is not known until it is evaluated, so Evaluate checks again.
	numberKinds := []cel.Kind{cel.IntKind, cel.UintKind, cel.DoubleKind, cel.DynKind}
	if !slices.Contains(numberKinds, ast.OutputType().Kind()) {
		return nil, fmt.Errorf("it gives a %s, not a number; entries are text, so convert with int() or double()",
			ast.OutputType())
	}
	program, err := env.Program(ast, cel.CostLimit(formulaCostLimit), cel.EvalOptions(cel.OptOptimize))
	return &Formula{Source: source, program: program}, err
}

// Weigh is Evaluate, rounded to a millionth.
func (f *Formula) Weigh(entries map[string]string) (Amount, error) {
	weight, err := f.Evaluate(entries)
	// The whole part is scaled as an integer. In millionths, a large weight has more
	// digits than a float holds.
	whole, fraction := math.Modf(weight)
	return Amount(whole)*One + Amount(math.Round(fraction*float64(One))), err
}

// Evaluate returns the formula's result, not rounded. A result past MaxAmount
// is MaxAmount: an enormous call must not fail and so get the default weight.
func (f *Formula) Evaluate(entries map[string]string) (float64, error) {
	out, _, err := f.program.Eval(map[string]any{"entries": entries})
	if err != nil {
		return 0, err
	}
	var weight float64
	switch number := out.Value().(type) {
	case int64:
		weight = float64(number)
	case uint64:
		weight = float64(number)
	case float64:
		weight = number
	default:
		weight = math.NaN()
	}
	if weight < 0 || math.IsNaN(weight) {
		return 0, errors.New("the result is negative or not a number")
	}
	return min(weight, MaxAmount.Float()), nil
}
