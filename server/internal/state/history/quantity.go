package history

import (
	"fmt"
	"math/bits"
	"strconv"
	"strings"

	"github.com/tollgate-rls/tollgate/config"
)

const (
	million = int64(config.One)
	// maxWhole is where a quantity stops growing. Two of them still fit an int64.
	maxWhole = 1_000_000_000_000_000_000
)

// A Quantity is an exact decimal of six places and either sign. A config.Amount
// would overflow at a few terabytes of a meter that counts bytes. A Quantity never wraps
// around: it stops at 10^18, either way.
type Quantity struct {
	whole      int64 // rounded down, so -1.25 is -2 and 750,000 millionths
	millionths int64 // from 0 to 999,999
}

// Whole returns n as a quantity.
func Whole(n int64) Quantity { return Quantity{whole: n} }

// Product returns hits x cost x weight, to the nearest millionth. It works in 128 bits,
// and rounds only once, at the end.
func Product(hits uint64, cost, weight config.Amount) Quantity {
	// Cost and weight are each in millionths, so this is 1 in their product.
	const one = uint64(million * million)
	if hits == 0 {
		return Quantity{}
	}

	high, low := bits.Mul64(uint64(cost), uint64(weight))
	if high >= one {
		return Whole(maxWhole) // the quotient would not fit 64 bits
	}
	wholePerHit, fractionPerHit := bits.Div64(high, low, one)

	// The two parts are multiplied separately. The fraction is below one, so this quotient fits.
	high, low = bits.Mul64(hits, fractionPerHit)
	carried, fraction := bits.Div64(high, low, one)
	overflow, whole := bits.Mul64(hits, wholePerHit)
	if overflow > 0 || whole > maxWhole || carried > maxWhole {
		return Whole(maxWhole)
	}

	// Rounding may give a full million, which Plus carries.
	millionths := (int64(fraction) + million/2) / million
	return Whole(int64(whole)).Plus(Quantity{whole: int64(carried), millionths: millionths})
}

// Plus returns the sum, or the bound of that sign if the sum is beyond it.
func (q Quantity) Plus(other Quantity) Quantity {
	q.whole += other.whole
	q.millionths += other.millionths
	if q.millionths >= million {
		q.whole++
		q.millionths -= million
	}
	if q.whole >= maxWhole {
		return Whole(maxWhole)
	}
	if q.whole < -maxWhole {
		return Whole(-maxWhole)
	}
	return q
}

// Negated returns the quantity with the other sign.
func (q Quantity) Negated() Quantity {
	if q.millionths == 0 {
		return Whole(-q.whole)
	}
	return Quantity{whole: -q.whole - 1, millionths: million - q.millionths}
}

// asMillionths returns a millionth of q, to the nearest millionth. A half goes up.
func (q Quantity) asMillionths() Quantity {
	count := q.Plus(Quantity{millionths: million / 2}).whole
	if count < 0 {
		return Whole(-count).asMillionths().Negated()
	}
	return Quantity{whole: count / million, millionths: count % million}
}

func (q Quantity) String() string {
	switch {
	case q.millionths == 0:
		return strconv.FormatInt(q.whole, 10)
	case q.whole < 0:
		return "-" + q.Negated().String()
	}
	return strings.TrimRight(fmt.Sprintf("%d.%06d", q.whole, q.millionths), "0")
}
