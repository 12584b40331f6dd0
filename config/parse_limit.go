package config

import (
	"math"
	"slices"
	"strings"
	"time"
	_ "time/tzdata" // the image has no zone files

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

const maxLimitsInList = 16

// readLimits returns one limit for each item, up to maxLimitsInList. A faulty item gets one
// too, so that callers can find the item of a limit by its index.
func (s *scope) readLimits(items []yamlfile.Value) []*Limit {
	if len(items) > maxLimitsInList {
		items[maxLimitsInList].Faultf("a list holds at most %d limits", maxLimitsInList)
		items = items[:maxLimitsInList]
	}
	var limits []*Limit
	for _, item := range items {
		limit := s.readLimit(item)
		if limit.Unlimited && len(items) > 1 {
			item.Faultf("unlimited cannot go with other limits")
		}
		hasSameName := func(earlier *Limit) bool { return earlier.Name == limit.Name }
		if limit.Name != "" && slices.ContainsFunc(limits, hasSameName) {
			item.Faultf("two limits in this list are named %q", limit.Name)
		}
		limits = append(limits, limit)
	}
	return limits
}

// readLimit reads a limit of any of the three kinds: unlimited, on requests in flight, or
// on a rate. Each kind takes the keys of the one before, and more.
func (s *scope) readLimit(v yamlfile.Value) *Limit {
	l := &Limit{Multiplier: 1, Capacity: backend.MaxCapacity}
	fields, ok := limitSection.read(v)
	if !ok {
		// A value of the wrong kind has been reported, but an empty item of a list has not.
		if !v.Present() {
			v.Faultf("a rate limit needs \"unit\" and \"requests_per_unit\"")
		}
		return l
	}

	l.Name = readName(fields.Get("name"))
	l.Replaces = readReplaces(fields.Get("replaces"), l.Name)
	l.Unlimited = fields.Get("unlimited").Bool()
	if l.Unlimited {
		checkUnlimited(fields)
		return l
	}

	s.readEnforcement(l, fields)
	readPer(l, fields)
	if fields.Get("max_concurrent").Present() {
		readConcurrency(l, fields)
		return l
	}

	forbid(fields, "is for max_concurrent", "lease")
	readRate(l, v, fields)
	l.Algorithm = s.chooseAlgorithm(fields)
	s.readAlgorithmOptions(l, v, fields)
	s.readPricing(l, fields)
	s.readCharge(l, fields.Get("charge"))
	l.NotifyAt = readThresholds(fields.Get("notify_at"))
	return l
}

// checkUnlimited reports the keys that make no sense beside unlimited, but only as far as
// the files that envoyproxy/ratelimit loads still load.
func checkUnlimited(fields yamlfile.Fields) {
	// envoyproxy/ratelimit refuses only a unit that it knows.
	unit := fields.Get("unit")
	if slices.Contains(periodUnitNames, strings.ToLower(unit.Text())) {
		unit.Faultf("unit cannot go with unlimited")
	}
	for _, key := range limitSection.keys {
		if !slices.Contains(inheritedKeys, key) {
			forbid(fields, "cannot go with unlimited", key)
		}
	}
}

func readReplaces(v yamlfile.Value, ownName string) (names []string) {
	for _, item := range v.List() {
		fields, ok := replacesSection.read(item)
		// An item that is no map has been reported. An empty one goes on, to lack its name.
		if !ok && item.Present() {
			continue
		}
		name := replacesSection.require(item, fields, "name").Text()
		if name == ownName && ownName != "" {
			item.Faultf("the limit %q cannot replace itself", ownName)
		}
		names = append(names, name)
	}
	return names
}

// readEnforcement reads what callers see of a limit, and what it does to their calls.
func (s *scope) readEnforcement(l *Limit, fields yamlfile.Fields) {
	l.Hidden = fields.Get("hidden").Bool()
	l.OnExceeded = readResponse(fields.Get("on_exceeded"))
	l.OnStoreError = backend.Policy(fields.Get("on_store_error").Choice(policyNames, int(s.OnStoreError)))
	if l.OnExceeded.Shadow && l.OnStoreError == backend.FailError {
		// A limit that is only being tried out must fail no call.
		l.OnStoreError = backend.FailAllow
	}
}

func readPer(l *Limit, fields yamlfile.Fields) {
	per := fields.Get("per")
	l.Per = readKeys(per)
	if l.Per != nil && l.Name == "" {
		per.Faultf("per needs a \"name\" beside it, which names the shared bucket")
	}
}

// readRate reads the period, the amount, and how much a full and a new bucket hold.
func readRate(l *Limit, v yamlfile.Value, fields yamlfile.Fields) {
	l.Unit = readUnit(limitSection.require(v, fields, "unit"), periodUnitNames)
	mostUnits := min(int64(MaxPeriod/l.Unit.Duration()), math.MaxUint32)
	l.Multiplier = uint32(readWhole(fields.Get("unit_multiplier"), 1, mostUnits))

	// envoyproxy/ratelimit takes a missing amount for 0, so that is no fault.
	amount := fields.Get("requests_per_unit")
	if !amount.Present() {
		v.Warnf("this limit has no requests_per_unit, so it denies every call")
	}
	l.Amount = readAmount(amount, 0)
	// If the key is only misspelt, that is the one fault worth reporting.
	if l.Amount == 0 && !limitSection.misspells(fields, "requests_per_unit") {
		forbid(fields, "cannot go with a limit of 0, which never refills", "burst")
	}

	l.Burst = readPositive(fields.Get("burst"), l.Amount)
	initial := fields.Get("initial")
	l.Initial = readAmount(initial, l.Burst)
	if l.Initial > l.Burst {
		initial.Faultf("initial must be at most %v, the size of a full bucket", l.Burst)
	}
}

// readUnit reads one of the units that are named. It falls back on the first of them.
func readUnit(v yamlfile.Value, names []string) Unit {
	return Unit(slices.Index(unitNames, readWord(v, names)))
}

// chooseAlgorithm returns the algorithm that a limit names, or else the one that its keys imply.
func (s *scope) chooseAlgorithm(fields yamlfile.Fields) backend.Algorithm {
	implied := s.impliedAlgorithm(fields)
	algorithm := backend.Algorithm(fields.Get("algorithm").Choice(algorithmNames, int(implied)))
	if readWord(fields.Get("consistency"), consistencyNames) == "exact" {
		return algorithm
	}
	// Only an algorithm that is written is a fault. A default gives way.
	if algorithm != backend.SlidingWindow {
		forbid(fields, "cannot go with consistency: estimated, which always counts a sliding window", "algorithm")
	}
	return backend.Estimated
}

// impliedAlgorithm lets a key that only one algorithm takes win over the default, so that
// such a limit is still valid under another --algorithm.
func (s *scope) impliedAlgorithm(fields yamlfile.Fields) backend.Algorithm {
	given := func(key string) bool { return fields.Get(key).Present() }
	switch {
	case given("calendar"):
		return backend.FixedWindow
	case given("initial"), given("refill"):
		return backend.TokenBucket
	case given("burst") && s.Algorithm != backend.LeakyBucket:
		// A leaky bucket takes a burst too, so that default stays.
		return backend.TokenBucket
	}
	return s.Algorithm
}

// readAlgorithmOptions reads the keys that depend on the algorithm, which must be chosen.
func (s *scope) readAlgorithmOptions(l *Limit, v yamlfile.Value, fields yamlfile.Fields) {
	onlyFor := func(key string, algorithms ...backend.Algorithm) {
		value := fields.Get(key)
		if value.Present() && !slices.Contains(algorithms, l.Algorithm) {
			value.Faultf("%s is for %s limits, and this one is %s", key, AlgorithmName(algorithms[0]), AlgorithmName(l.Algorithm))
		}
	}
	onlyFor("burst", backend.TokenBucket, backend.LeakyBucket)
	onlyFor("initial", backend.TokenBucket)
	onlyFor("refill", backend.TokenBucket)
	onlyFor("calendar", backend.FixedWindow)

	l.Stepped = readWord(fields.Get("refill"), refillNames) == "interval"
	readAcceleration(l, fields.Get("max_acceleration"))
	l.Zone = s.readZone(fields.Get("calendar"), l.Unit)

	if l.Algorithm == backend.SlidingLog && l.Amount > backend.MaxLogEntries*One {
		fields.Get("requests_per_unit").Faultf(
			"a sliding_log remembers every call, so its limit is at most %d; use sliding_window for more",
			backend.MaxLogEntries)
	}
	if l.Algorithm == backend.Estimated {
		// FitPeriod would silently count a short period exactly. The author of a rule
		// can be told instead.
		s.checkSyncInterval(l, v)
	} else {
		s.FitPeriod(l)
	}
}

// readPricing reads how a call is weighed, and how its weight becomes internal tokens.
func (s *scope) readPricing(l *Limit, fields yamlfile.Fields) {
	l.Capacity = readWhole(fields.Get("capacity"), backend.MaxCapacity, backend.MaxCapacity)
	l.RandomRounding = readWord(fields.Get("rounding"), roundingNames) == "random"
	l.Meter = lookUp(fields.Get("meter"), "meter", s.Meters)
	l.MaxWeight = readPositive(fields.Get("max_weight"), 0)
	l.MaxGrowth = readGrowth(fields.Get("max_growth"))
	// This goes by the key and not by l.Meter, so that an unknown meter is only one fault.
	if !fields.Get("meter").Present() {
		forbid(fields, "needs a meter, whose settlements it watches", "max_growth")
	}
}

// readCharge reads whether denied calls are charged. A limit that delays must not charge
// them, since it would do so at each try. So the defaults do not apply to it.
func (s *scope) readCharge(l *Limit, charge yamlfile.Value) {
	delays := l.OnExceeded.Action == Delay
	if !charge.Present() {
		l.Always = s.Always && !delays
		l.Overdraws = s.Overdraws && !delays
		return
	}
	l.Always = readWord(charge, chargeNames) == "always"
	if l.Always && delays {
		charge.Faultf("charge: always cannot go with action: delay, which tries a call more than once")
	}
}

// readZone reads the time zone of a calendar, or returns nil if there is none.
func (p *parser) readZone(v yamlfile.Value, unit Unit) *time.Location {
	name := v.Text()
	if !v.IsScalar() {
		return nil
	}
	if !unit.canFollowCalendar() {
		v.Faultf("calendar needs a unit of day, week, month or year")
	}
	if zone := p.zones[name]; zone != nil {
		return zone
	}
	// LoadLocation accepts two names that are no zone: "" for UTC, and "Local", which would
	// differ from one replica to the next.
	zone, err := time.LoadLocation(name)
	if err != nil || name == "" || name == "Local" {
		v.Faultf("unknown time zone %.60q; use a name such as UTC or Europe/Paris", name)
		return zone
	}
	p.zones[name] = zone
	return zone
}

func readGrowth(v yamlfile.Value) *Growth {
	const (
		longestWindow = 24 * time.Hour
		// validFactor stands in for one that is missing, so that it is not also too low.
		validFactor = 2 * One
	)
	fields, ok := growthSection.read(v)
	if !ok {
		return nil
	}
	factor := growthSection.require(v, fields, "factor")
	growth := &Growth{
		Factor: readAmount(factor, validFactor).Float(),
		Window: readDuration(growthSection.require(v, fields, "window"), longestWindow),
	}
	if growth.Factor <= 1 {
		factor.Faultf("factor must be above 1")
	}
	return growth
}

// readAcceleration reads either form of max_acceleration: a plain number, or a rate and a unit.
func readAcceleration(l *Limit, v yamlfile.Value) {
	const highestRate = 1_000_000_000 * One
	if !v.Present() {
		return
	}
	if v.IsScalar() {
		l.MaxAcceleration = readPositive(v, 0).Float()
		if l.Algorithm != backend.Estimated {
			v.Faultf("max_acceleration as a plain number is for estimated limits, and this one is %s; "+
				"write {rate: 20, unit: minute}",
				AlgorithmName(l.Algorithm))
		}
		return
	}

	fields, ok := accelerationSection.read(v)
	if !ok {
		return
	}
	l.AccelerationUnit = readUnit(accelerationSection.require(v, fields, "unit"), accelerationUnitNames)
	rate := accelerationSection.require(v, fields, "rate")
	l.AccelerationRate = readPositive(rate, One)
	if l.AccelerationRate > highestRate {
		rate.Faultf("rate must be at most %v", highestRate)
	}
}
