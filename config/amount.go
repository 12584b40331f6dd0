package config

import (
	"errors"
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

// An Amount is an exact decimal, counted in millionths. Limits, costs and weights may be
// money, so 0.1 must be just that, which a float cannot promise. The price is that nothing
// finer than a millionth, or larger than MaxAmount, can be written.
type Amount int64

// One is the amount 1, and MaxAmount the largest.
const (
	One       Amount = 1_000_000
	MaxAmount        = 1_000_000_000_000 * One
)

// decimalSyntax is narrower than what big.Rat reads. It leaves out fractions such as 1/3,
// other bases, and exponents that would take much time and memory to work out.
var decimalSyntax = regexp.MustCompile(`^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?$`)

// ParseAmount reads a decimal from 0 to 10^12 with up to six digits after the point. It
// refuses more digits, and never rounds. Its error reads on from the name of the amount,
// as in "must not be negative".
func ParseAmount(text string) (Amount, error) {
	const longestText = 64
	// Most amounts are small whole numbers, which need no big arithmetic.
	if whole, err := strconv.ParseUint(text, 10, 32); err == nil {
		return Amount(whole) * One, nil
	}
	if len(text) > longestText || !decimalSyntax.MatchString(text) {
		return 0, errors.New("must be a number such as 1000 or 2.50")
	}
	value, _ := new(big.Rat).SetString(text)
	value.Mul(value, big.NewRat(int64(One), 1))
	switch {
	case value.Sign() < 0:
		return 0, errors.New("must not be negative")
	case value.Cmp(big.NewRat(int64(MaxAmount), 1)) > 0:
		return 0, errors.New("must be at most 1000000000000")
	case !value.IsInt():
		return 0, errors.New("must have at most six decimal places")
	}
	return Amount(value.Num().Int64()), nil
}

// Float returns the nearest float64.
func (a Amount) Float() float64 { return float64(a) / float64(One) }

func (a Amount) String() string {
	if a%One == 0 {
		return strconv.FormatInt(int64(a/One), 10)
	}
	return strings.TrimRight(fmt.Sprintf("%d.%06d", a/One, a%One), "0")
}

// MarshalJSON writes the amount as an exact JSON number.
func (a Amount) MarshalJSON() ([]byte, error) { return []byte(a.String()), nil }

// UnmarshalJSON reads a JSON number without passing through a float.
func (a *Amount) UnmarshalJSON(text []byte) (err error) {
	*a, err = ParseAmount(string(text))
	if err != nil {
		return fmt.Errorf("the amount %.40s %w", text, err)
	}
	return nil
}
