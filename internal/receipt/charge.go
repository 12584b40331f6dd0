package receipt

import (
	"math"
	"strings"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/bounded"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// These are the bits of a charge's first number.
const (
	stepped = 1 << iota
	randomRounding
	fallback
	unpaid
	mirror
	hidden
	inDebt  // two further numbers follow the released ones
	inCycle // the cycle day follows those
)

const (
	maxGrowthWindow = 24 * time.Hour
	maxCycleDay     = 31

	// maxFirstUsed is the highest level that earlier releases read in a charge.
	maxFirstUsed = 2 * backend.MaxTokens
	// maxDebt bounds a token bucket's level.
	maxDebt = backend.MaxBucketsUsed * backend.MaxCapacity
)

func (c *Charge) flags() uint64 {
	bitIf := func(isSet bool, bit uint64) uint64 {
		if isSet {
			return bit
		}
		return 0
	}
	return bitIf(c.Limit.Stepped, stepped) |
		bitIf(c.Limit.RandomRounding, randomRounding) |
		bitIf(c.Reading.Fallback, fallback) |
		bitIf(c.Unpaid, unpaid) |
		bitIf(c.Mirror, mirror) |
		bitIf(c.Limit.Hidden, hidden) |
		bitIf(c.isInDebt(), inDebt) |
		bitIf(c.Limit.CycleDay != 0, inCycle)
}

// isInDebt reports whether a charge's level is more than the released numbers can hold.
func (c *Charge) isInDebt() bool { return c.Reading.Used > maxFirstUsed }

func (c *Charge) setFlags(flags uint64) {
	c.Limit.Stepped = flags&stepped != 0
	c.Limit.RandomRounding = flags&randomRounding != 0
	c.Reading.Fallback = flags&fallback != 0
	c.Unpaid = flags&unpaid != 0
	c.Mirror = flags&mirror != 0
	c.Limit.Hidden = flags&hidden != 0
}

// append writes a charge's record. The order of its fields is the released format.
func (c *Charge) append(b []byte) []byte {
	limit := &c.Limit
	var zone string
	if limit.Zone != nil {
		zone = limit.Zone.String()
	}
	var growth config.Growth
	if limit.MaxGrowth != nil {
		growth = *limit.MaxGrowth
	}
	// With room for every number, the list stays on the stack.
	const mostNumbers = 20
	numbers := append(make([]uint64, 0, mostNumbers),
		c.flags(),

		uint64(limit.Algorithm),
		uint64(limit.OnStoreError),
		uint64(limit.Unit),
		uint64(limit.Multiplier),
		uint64(limit.Amount),
		uint64(limit.Burst),
		// These two are written as differences from their usual values, since 0 takes one byte.
		uint64(limit.Burst-limit.Initial),
		uint64(backend.MaxCapacity-limit.Capacity),
		uint64(math.Round(growth.Factor*float64(config.One))),
		uint64(growth.Window),

		c.Hits,
		uint64(c.Cost),
		uint64(c.Tokens),
		uint64(c.Reading.At),
		uint64(min(c.Reading.Used, maxFirstUsed)),
	)
	if limit.Algorithm == backend.Concurrent {
		numbers = append(numbers, c.Place, uint64(limit.Lease))
	}
	// A debt goes in a further number, which earlier releases pass over.
	if c.isInDebt() {
		numbers = append(numbers, uint64(min(c.Reading.Used, maxDebt)))
	}
	// A late settlement may be the first charge of a cycle, and must then know when that ends.
	if limit.CycleDay != 0 {
		numbers = append(numbers, uint64(limit.CycleDay))
	}
	return appendRecord(b, numbers, c.Key, c.Meter, c.Kind, c.Rule, c.Label, zone)
}

// charge reads what append wrote. A checksum is no signature, so it also holds each
// field to the range that a rule file allows, and no store is sent a limit that none could have.
func (in *recordReader) charge() (c Charge) {
	limit := &c.Limit
	flags := in.anyNumber()
	c.setFlags(flags)
	in.limitNumbers(limit)
	c.Hits = in.anyNumber()
	c.Cost = in.amount(config.MaxAmount)
	c.Tokens = int64(in.number(backend.MaxTokens))
	c.Reading.At = int64(in.number(maxExact))
	c.Reading.Used = int64(in.number(maxFirstUsed))
	if limit.Algorithm == backend.Concurrent {
		c.Place = in.number(maxExact)
		limit.Lease = time.Duration(in.number(uint64(config.MaxLease)))
		if c.Place == 0 || limit.Lease < time.Millisecond || limit.Unit != 0 {
			in.Fail()
		}
	}
	if flags&inDebt != 0 {
		c.Reading.Used = int64(in.number(maxDebt))
	}
	if flags&inCycle != 0 {
		limit.CycleDay = int(in.number(maxCycleDay))
	}

	c.Key = in.text()
	c.Meter = in.text()
	c.Kind = in.text()
	c.Rule = in.text()
	c.Label = in.text()
	zone := in.text()
	if zone != "" {
		limit.Zone = loadZone(zone)
		if limit.Zone == nil || limit.Unit < config.Day {
			in.Fail()
		}
	}

	onlyOneIsZero := (limit.Amount == 0) != (limit.Burst == 0)
	if limit.Period() == 0 || limit.Algorithm == backend.Counter || onlyOneIsZero {
		in.Fail()
	}
	return c
}

// limitNumbers reads the numbers that every charge has for its limit.
func (in *recordReader) limitNumbers(limit *config.Limit) {
	limit.Algorithm = backend.Algorithm(in.number(uint64(backend.Concurrent)))
	limit.OnStoreError = backend.Policy(in.number(uint64(backend.FailError)))
	limit.Unit = config.Unit(in.number(uint64(config.Week)))
	// A limit on places has no unit, and the second keeps that from dividing by zero.
	mostUnits := config.MaxPeriod / max(limit.Unit.Duration(), time.Second)
	limit.Multiplier = uint32(in.number(uint64(mostUnits)))
	limit.Amount = in.amount(config.MaxAmount)
	limit.Burst = in.amount(config.MaxAmount)
	limit.Initial = limit.Burst - in.amount(limit.Burst)
	limit.Capacity = backend.MaxCapacity - int64(in.number(backend.MaxCapacity-1))

	factor := in.amount(2 * config.MaxAmount).Float()
	window := time.Duration(in.number(uint64(maxGrowthWindow)))
	if window > 0 {
		limit.MaxGrowth = &config.Growth{Factor: factor, Window: window}
	}
}

const (
	// There are about 600 time zones, and none has a name nearly this long.
	maxZones    = 1024
	maxZoneName = 64
)

// zones spares each settlement the parsing of its time zone. The names come from callers,
// so it is bounded. Once it is full, a zone that it lacks is parsed every time.
var zones = bounded.NewTable[string, atomic.Pointer[time.Location]](maxZones)

// loadZone returns nil if there is no such zone.
func loadZone(name string) *time.Location {
	// The clone keeps the table from holding on to the whole of a long name.
	cached := zones.Get(strings.Clone(usertext.Clip(name, maxZoneName)))
	if cached != nil && cached.Load() != nil {
		return cached.Load()
	}
	zone, _ := time.LoadLocation(name)
	if cached != nil {
		cached.Store(zone)
	}
	return zone
}
