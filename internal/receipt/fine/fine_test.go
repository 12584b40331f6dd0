package fine

import (
	"math"
	"math/big"
	"math/rand/v2"
	"testing"

	"github.com/tollgate-rls/tollgate/config"
)

func TestAFloatIsTheDecimalThatItStandsFor(t *testing.T) {
	for f, want := range map[float64]string{
		0:                           "0",
		0.30000000000000004:         "0.3",
		0.10000000000002274:         "0.1",
		0.09999999999999432:         "0.1",
		123456.654321:               "123456.654321",
		10000000.1:                  "10000000.1",
		math.Nextafter(1.5e-7, 0):   "0.00000015",
		math.Nextafter(2.5e-6, 1):   "0.0000025",
		1.0 / 6:                     "0.16666666666666663",
		1e-18:                       "0.000000000000000001",
		math.SmallestNonzeroFloat64: "0",
		math.Inf(1):                 "1000000000000",
	} {
		if got := FromFloat(f).String(); got != want {
			t.Errorf("%v gave %s, want %s", f, got, want)
		}
	}
}

func TestATotalThatIsDividedIsMultipliedBackWhole(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 20_000 {
		total := config.Amount(1+random.Int64N(1e8>>random.IntN(26))) * config.One
		hits := 1 + random.Uint64N(1e9>>random.IntN(29))
		if got := Share(total, hits).Times(hits, config.One); got.Nearest() != total || got.Ceiling() > total {
			t.Fatalf("%v among %d hits came back as %+v", total, hits, got)
		}
	}
}

func TestProductsAreExact(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	upTo := func(most uint64) uint64 { return random.Uint64N(max(most>>random.IntN(62), 1)) }
	number := func(high, scale, low uint64) *big.Int {
		n := new(big.Int).SetUint64(high)
		n.Mul(n, new(big.Int).SetUint64(scale))
		return n.Add(n, new(big.Int).SetUint64(low))
	}
	for range 20_000 {
		w := Weight{millionths: upTo(1e18), rest: random.Uint64N(RestsInAMillionth)}
		if Join(w.Split()) != w {
			t.Fatalf("%v was not joined again", w)
		}
		hits := upTo(math.MaxUint64)
		cost := upTo(1e18)
		want := number(w.millionths, RestsInAMillionth, w.rest)
		want.Mul(want, number(hits, cost, 0))

		got := w.Times(hits, config.Amount(cost))
		isRight := number(got.Millionths, PartsInAMillionth, got.Parts).Cmp(want) == 0
		if got.TooBig {
			isRight = want.Cmp(number(math.MaxUint64, PartsInAMillionth, 0)) > 0
		}
		if !isRight {
			t.Fatalf("%d x %d x %v gave %+v, want %v", hits, cost, w, got, want)
		}
	}
}
