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
// would overflow at a few terabytes of a meter that counts bytes.
type Quantity struct {
	whole      int64 // rounded down
	millionths int64 // from 0 to 999,999
}

// Whole returns n as a quantity.
func Whole(n int64) Quantity { return Quantity{whole: n} }

// Product returns hits x cost x weight, to the nearest millionth.
func Product(hits uint64, cost, weight config.Amount) Quantity {
	const unit = uint64(million * million) // of cost x weight
	if hits == 0 {
		return Quantity{}
	}
	high, low := bits.Mul64(uint64(cost), uint64(weight))
	if high >= unit {
		return Whole(maxWhole)
	}
	each, fraction := bits.Div64(high, low, unit)
	high, low = bits.Mul64(hits, fraction)
	carried, fraction := bits.Div64(high, low, unit)
	high, whole := bits.Mul64(hits, each)
	if high > 0 || whole > maxWhole || carried > maxWhole {
		return Whole(maxWhole)
	}
	return Whole(int64(whole)).Plus(Quantity{int64(carried), (int64(fraction) + million/2) / million})
}

// Plus returns the sum.
func (q Quantity) Plus(other Quantity) Quantity {
	q.whole, q.millionths = q.whole+other.whole, q.millionths+other.millionths
	if q.millionths >= million {
		q.whole, q.millionths = q.whole+1, q.millionths-million
	}
	if q.whole >= maxWhole || q.whole < -maxWhole {
		return Whole(max(min(q.whole, maxWhole), -maxWhole))
	}
	return q
}

// Negated returns the quantity with the other sign.
func (q Quantity) Negated() Quantity {
	if q.millionths == 0 {
		return Whole(-q.whole)
	}
	return Quantity{-q.whole - 1, million - q.millionths}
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
