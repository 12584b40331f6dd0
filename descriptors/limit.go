package descriptors

import (
	"cmp"
	"math/big"
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// A Limit is a limit of the rules, with the numbers its buckets work by.
type Limit struct {
	*config.Limit
	// Label is the limit's name or, if it has none, its period.
	Label string

	shape  backend.Shape
	keyEnd string
	// overridden is set when a call brought the amount and period.
	overridden bool
	// These are for twins: whether it is a copy of a limit under another key, and
	// whether its new buckets start from what it left under the strictest twin's key.
	mirror, inherits bool
	// guard watches the limit's acceleration, if it has one. An estimated limit's is deferred.
	guard    *Limit
	deferred bool
}

// PublicName returns the name to report to Envoy, which may be empty.
func (l *Limit) PublicName() string {
	if l.overridden {
		return ""
	}
	return l.Name
}

// Units returns how much of the limit's unit some tokens are worth, rounded down.
func (l *Limit) Units(tokens int64) config.Amount {
	if tokens <= 0 || l.Burst == 0 {
		return 0
	}
	units, _, _ := mulAddDiv(uint64(tokens), uint64(l.Burst), l.leeway(uint64(l.Burst)-1), uint64(max(l.shape.Capacity, 1)))
	return config.Amount(min(units, uint64(4*config.MaxAmount)))
}

// leeway is for the fraction of a token that prices lose to rounding. Refunds
// and remainders allow for it, or a bucket could come up one call short. With a
// smaller capacity it is none, since that error is what is being studied.
func (l *Limit) leeway(fraction uint64) uint64 {
	if l.shape.Capacity == backend.MaxCapacity {
		return fraction
	}
	return 0
}

func compileLimit(source *config.Limit, mayCount bool) *Limit {
	l := &Limit{Limit: source}
	if source.Unlimited {
		return l
	}
	l.Label = cmp.Or(source.Name, source.PeriodName())
	l.shape = backend.Shape{
		Algorithm: source.Algorithm, Capacity: source.Capacity, Period: source.Period().Microseconds(),
		Stepped: source.Stepped, Calendar: calendarOf(source), MaxAcceleration: source.MaxAcceleration,
		Price: float64(source.Capacity) * float64(config.One) / float64(cmp.Or(source.Burst, config.One)),
	}
	l.keyEnd = keyEnd(source)
	switch {
	case source.Algorithm == backend.Concurrent:
		l.shape.Capacity, l.shape.Price = int64(source.Amount/config.One), 1
	case mayCount && fitsCounter(source):
		l.shape.Algorithm, l.shape.Capacity, l.shape.Price = backend.Counter, int64(source.Amount/config.One), 1
	case source.Algorithm <= backend.LeakyBucket:
		l.shape.Gain, l.shape.Every = refillRate(source)
		if source.Initial < source.Burst {
			l.shape.Spent, _ = l.exactTokens(1, source.Burst-source.Initial, config.One)
		}
	}
	l.attachGuard()
	return l
}

func calendarOf(l *config.Limit) backend.Calendar {
	if l.Zone == nil {
		return backend.Calendar{}
	}
	c, n := backend.Calendar{Zone: l.Zone}, int(l.Multiplier)
	switch l.Unit {
	case config.Week:
		c.Days = 7 * n
	case config.Month:
		c.Months = n
	case config.Year:
		c.Months = 12 * n
	default:
		c.Days = n
	}
	return c
}

// refillRate returns capacity x amount / (burst x period) as a fraction. It is
// exact unless its lowest terms pass MaxFactor, when it keeps the leading bits.
func refillRate(l *config.Limit) (gain, every int64) {
	gain, every = l.Capacity, l.Period().Microseconds()
	if l.Amount == l.Burst {
		common := gcd(gain, every)
		return gain / common, every / common
	}
	product := func(a, b int64) *big.Int { return new(big.Int).Mul(big.NewInt(a), big.NewInt(b)) }
	rate := new(big.Rat).SetFrac(product(gain, int64(l.Amount)), product(every, int64(l.Burst)))
	top, bottom := rate.Num(), rate.Denom()
	excess := uint(max(max(top.BitLen(), bottom.BitLen())-big.NewInt(backend.MaxFactor-1).BitLen(), 0))
	return max(top.Rsh(top, excess).Int64(), 1), max(bottom.Rsh(bottom, excess).Int64(), 1)
}

func gcd(a, b int64) int64 {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}

func bareLimit(options config.RuleOptions) *config.Limit {
	return &config.Limit{
		Algorithm: options.Algorithm, Always: options.Always, Overdraws: options.Overdraws, OnStoreError: options.OnStoreError,
		Capacity: backend.MaxCapacity,
	}
}

// isRate reports whether an override can stand in for a limit, and be enforced as it is.
func isRate(l *config.Limit) bool {
	return !l.Unlimited && l.Algorithm != backend.Concurrent && !l.OnExceeded.Shadow
}

// override returns the limit that stands in for a rule's own rates. It is enforced as
// the first of them that denies is, or else as the first.
func (ix *Index) override(rule *Rule, o *Override) *Limit {
	l, cost := *ix.bare, config.One
	if rule != nil {
		cost = rule.Cost
		if i := slices.IndexFunc(rule.Limits, func(l *config.Limit) bool { return isRate(l) && denies(l) }); i >= 0 {
			l = *rule.Limits[i]
		} else if i := slices.IndexFunc(rule.Limits, isRate); i >= 0 {
			l = *rule.Limits[i]
		}
	}
	own := l
	l.Amount, l.Unit, l.Multiplier = config.Amount(o.Amount)*config.One, config.Unit(o.Unit), max(o.Multiplier, 1)
	l.Burst, l.Initial, l.Replaces = l.Amount, l.Amount, nil
	if ix.options.FitPeriod(&l); own.Algorithm == backend.Estimated && own.Unit != 0 && l.Period() >= own.Period() {
		l.Algorithm = backend.Estimated // the rule file has accepted that error
	}
	limit := compileLimit(&l, ix.mayCount(cost))
	limit.Label, limit.overridden = "override", true
	limit.attachGuard()
	return limit
}

// resized returns the limit with another amount, and its burst in proportion.
func (l *Limit) resized(amount config.Amount) *Limit {
	source := *l.Limit
	if l.Algorithm == backend.Concurrent {
		amount = min(amount/config.One, config.MaxConcurrent) * config.One
	}
	source.Amount, source.Burst, source.Initial = amount, amount, amount
	if l.Amount > 0 && amount > 0 {
		scale := func(a config.Amount) config.Amount {
			scaled, _, _ := mulAddDiv(uint64(a), uint64(amount), 0, uint64(l.Amount))
			return config.Amount(min(scaled, uint64(config.MaxAmount)))
		}
		source.Burst, source.Initial = max(scale(l.Burst), 1), scale(l.Initial)
	}
	return compileLimit(&source, false)
}
