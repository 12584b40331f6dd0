// Package fine keeps a weight to eighteen decimal places, where a config.Amount has six.
//
// A weight is multiplied by a call's hits, which may be millions. So one that comes from a
// formula or a division must not be rounded before that: 0.15 for a million tokens would be free.
package fine

import (
	"fmt"
	"math"
	"math/bits"
	"strconv"
	"strings"

	"github.com/tollgate-rls/tollgate/config"
)

// RestsInAMillionth is how many of the eighteenth decimal place make one of the sixth.
const RestsInAMillionth = 1_000_000_000_000

// A Weight is a decimal from 0 to config.MaxAmount. Weights can be compared with ==.
type Weight struct {
	millionths uint64 // rounded down
	rest       uint64 // less than RestsInAMillionth
}

// Of returns an amount as a weight.
func Of(amount config.Amount) Weight { return Weight{millionths: uint64(amount)} }

// Join is the reverse of Split.
func Join(nearest config.Amount, rest int64) Weight {
	if rest < 0 {
		return Weight{millionths: uint64(nearest - 1), rest: uint64(rest + RestsInAMillionth)}
	}
	return Weight{millionths: uint64(nearest), rest: uint64(rest)}
}

// Split returns the nearest amount, and what must be added to that in the eighteenth place.
// Weights travel in this form, so that a reader who knows only the amount is not far off.
func (w Weight) Split() (nearest config.Amount, rest int64) {
	if w.rest >= RestsInAMillionth/2 {
		return config.Amount(w.millionths + 1), int64(w.rest) - RestsInAMillionth
	}
	return config.Amount(w.millionths), int64(w.rest)
}

// Nearest returns the weight rounded to six places.
func (w Weight) Nearest() config.Amount {
	nearest, _ := w.Split()
	return nearest
}

// Min returns the lighter of two weights.
func Min(a, b Weight) Weight {
	if a.millionths < b.millionths || (a.millionths == b.millionths && a.rest < b.rest) {
		return a
	}
	return b
}

// Share returns a total divided among some hits, rounded down. No hits count as one.
func Share(total config.Amount, hits uint64) Weight {
	hits = max(hits, 1)
	// What is left over is less than hits, so this quotient fits.
	high, low := bits.Mul64(uint64(total)%hits, RestsInAMillionth)
	rest, _ := bits.Div64(high, low, hits)
	return Weight{millionths: uint64(total) / hits, rest: rest}
}

// FromFloat returns the decimal that a float, which is not negative, stands for. It is at
// most config.MaxAmount.
//
// Floats are noisy: 3 x 0.1 is 0.30000000000000004. A weight that is a hair too heavy would deny
// the last call that a limit has room for. So a float that is very near a short decimal is
// that decimal, and any other, such as a sixth, is rounded down.
func FromFloat(f float64) Weight {
	f = min(f, config.MaxAmount.Float())

	// The whole part is scaled as an integer. In millionths, a large weight has more
	// digits than a float holds.
	whole, fraction := math.Modf(f)
	millionths := math.Round(fraction * float64(config.One))
	// A difference such as 1000.1 - 1000 has the noise of its larger terms, so this is generous.
	noise := 1e-10*min(f, 1) + 1e-15*f
	if math.Abs(fraction-millionths/float64(config.One)) <= noise {
		return Of(config.Amount(whole)*config.One + config.Amount(millionths))
	}

	const shortDigits = 12
	short, _ := strconv.ParseFloat(strconv.FormatFloat(f, 'g', shortDigits, 64), 64)
	if math.Abs(f-short) <= 1e-15*f {
		return fromDigits(short)
	}
	return fromDigits(math.Nextafter(f, 0))
}

// fromDigits returns the shortest decimal that gives a float, cut off at eighteen places.
func fromDigits(f float64) Weight {
	const zeros = "000000000000000000"
	whole, places, _ := strings.Cut(strconv.FormatFloat(f, 'f', -1, 64), ".")
	places += zeros
	// These are digits, and too few to overflow.
	millionths, _ := strconv.ParseUint(whole+places[:6], 10, 64)
	rest, _ := strconv.ParseUint(places[6:len(zeros)], 10, 64)
	return Weight{millionths: millionths, rest: rest}
}

// Millionths returns the weight in the unit of a config.Amount, with its fraction.
func (w Weight) Millionths() float64 {
	return float64(w.millionths) + float64(w.rest)/RestsInAMillionth
}

// Float returns the weight as a float64.
func (w Weight) Float() float64 { return w.Millionths() / float64(config.One) }

func (w Weight) String() string {
	if w.rest == 0 {
		return config.Amount(w.millionths).String()
	}
	const one = uint64(config.One)
	return strings.TrimRight(fmt.Sprintf("%d.%06d%012d", w.millionths/one, w.millionths%one, w.rest), "0")
}
