package descriptors

import (
	"cmp"
	"math/big"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/receipt/fine"
)

// A Limit is a limit of the rules, with the numbers its buckets work by. Those of an Index are
// shared by all its calls, and must not be changed.
type Limit struct {
	*config.Limit
	// Label is the limit's name or, if it has none, its period.
	Label string

	shape  backend.Shape
	keyEnd string // what the keys of its buckets end with
	// overridden is set when a call brought the amount and period.
	overridden bool
	// secondKey is set on a copy of the limit before it in its list, which counts the same
	// calls under another key. twins.go says why.
	secondKey bool
	// inherits is set on a twin that has lost the bare key to a stricter one. Its new buckets
	// start from what it left under that key.
	inherits bool
	// lifted is set on what stands in for a limit that an override makes unlimited.
	lifted bool
	// guard watches the limit's acceleration. It is nil if the limit has no need of one.
	guard *Limit
	// deferred is set on the guard of an estimated limit, for backend.Request.Deferred.
	deferred bool
	// cycles is nil unless the limit is a plan's, and on calendar months.
	cycles *cycleLimits
}

// PublicName returns the name to report to Envoy, which may be empty.
func (l *Limit) PublicName() string {
	if l.overridden {
		return ""
	}
	return l.Name
}

// isCounter reports whether the limit is kept as envoyproxy/ratelimit keeps it. Only the shape
// tells: to the rules it is a fixed window.
func (l *Limit) isCounter() bool { return l.shape.Algorithm == backend.Counter }

// countsPlaces reports whether the limit is on requests in flight.
func (l *Limit) countsPlaces() bool { return l.Algorithm == backend.Concurrent }

// denies reports whether exceeding a limit can stop a call. One that delays does, when the wait
// would be too long.
func denies(l *config.Limit) bool {
	action := l.OnExceeded.Action
	return (action == config.Deny || action == config.Delay) && !l.OnExceeded.Shadow
}

// neverCount is the mayCount of a limit that envoyproxy/ratelimit could not have, such as a plan's.
const neverCount = false

// compileLimit works out a limit's numbers. mayCount is whether it can use one of
// envoyproxy/ratelimit's counters, if it fits one.
func compileLimit(source *config.Limit, mayCount bool) *Limit {
	l := &Limit{Limit: source}
	if source.Unlimited {
		return l
	}
	l.Label = cmp.Or(source.Name, source.PeriodName())
	l.keyEnd = keyEnd(source)

	// A limit of 0 has no burst to divide by.
	burst := cmp.Or(source.Burst, config.One)
	l.shape = backend.Shape{
		Algorithm:       source.Algorithm,
		Capacity:        source.Capacity,
		Period:          source.Period().Microseconds(),
		Stepped:         source.Stepped,
		Calendar:        calendarOf(source),
		MaxAcceleration: source.MaxAcceleration,
		Price:           float64(source.Capacity) * float64(config.One) / float64(burst),
	}
	switch {
	case source.Algorithm == backend.Concurrent:
		l.countWholeUnits()
	case mayCount && fitsCounter(source):
		l.shape.Algorithm = backend.Counter
		l.countWholeUnits()
	case source.Algorithm == backend.TokenBucket || source.Algorithm == backend.LeakyBucket:
		l.shape.Gain, l.shape.Every = refillRate(source)
		if source.Initial < source.Burst {
			// A new bucket starts as if it had already paid for the difference.
			l.shape.Spent, _ = l.exactTokens(1, source.Burst-source.Initial, fine.Of(config.One))
		}
	}
	l.attachGuard()
	return l
}

// countWholeUnits makes each token one place or one hit, and the bucket as large as the limit.
func (l *Limit) countWholeUnits() {
	l.shape.Capacity = int64(l.Amount / config.One)
	l.shape.Price = 1
}

// calendarOf returns the zero Calendar unless the limit's windows follow one.
func calendarOf(l *config.Limit) backend.Calendar {
	if l.Zone == nil {
		return backend.Calendar{}
	}
	const daysInWeek, monthsInYear = 7, 12
	calendar := backend.Calendar{Zone: l.Zone}
	units := int(l.Multiplier)
	switch l.Unit {
	case config.Week:
		calendar.Days = daysInWeek * units
	case config.Month:
		calendar.Months = units
		calendar.CycleDay = l.CycleDay
	case config.Year:
		calendar.Months = monthsInYear * units
	default:
		// No unit under a day has a zone.
		calendar.Days = units
	}
	return calendar
}

// refillRate returns the tokens that a bucket regains each microsecond, as a fraction:
// capacity x amount / (burst x period). It is exact unless its lowest terms pass MaxFactor,
// when it keeps the leading bits.
func refillRate(l *config.Limit) (gain, every int64) {
	period := l.Period().Microseconds()
	if l.Amount == l.Burst {
		// These cancel, so the usual limit needs no big numbers. That matters for overrides,
		// which are compiled on each call.
		common := gcd(l.Capacity, period)
		return l.Capacity / common, period / common
	}

	rate := new(big.Rat).SetFrac(bigProduct(l.Capacity, int64(l.Amount)), bigProduct(period, int64(l.Burst)))
	top := rate.Num()
	bottom := rate.Denom()

	allowedBits := big.NewInt(backend.MaxFactor - 1).BitLen()
	neededBits := max(top.BitLen(), bottom.BitLen())
	excess := uint(max(neededBits-allowedBits, 0))
	top.Rsh(top, excess)
	bottom.Rsh(bottom, excess)

	// The shift may have left nothing of the smaller term.
	return max(top.Int64(), 1), max(bottom.Int64(), 1)
}

func bigProduct(a, b int64) *big.Int { return new(big.Int).Mul(big.NewInt(a), big.NewInt(b)) }

func gcd(a, b int64) int64 {
	for b != 0 {
		remainder := a % b
		a = b
		b = remainder
	}
	return a
}
