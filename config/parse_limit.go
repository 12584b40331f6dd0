package config

import (
	"cmp"
	"math"
	"slices"
	"strings"
	"time"
	_ "time/tzdata" // the image has no zone files

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

const (
	maxLimitsInList = 16
	// With fewer syncs in a period than this, the simulated error passes 5%, and then 15%.
	minSyncsInPeriod, leastSyncsInPeriod = 50, 10
	usualSyncInterval                    = 100 * time.Millisecond
)

// readLimits returns one limit for each item.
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
		if limit.Name != "" && slices.ContainsFunc(limits, func(l *Limit) bool { return l.Name == limit.Name }) {
			item.Faultf("two limits in this list are named %q", limit.Name)
		}
		limits = append(limits, limit)
	}
	return limits
}

func (s *scope) readLimit(v yamlfile.Value) *Limit {
	l := &Limit{Multiplier: 1, Capacity: backend.MaxCapacity}
	fields, ok := limitSection.read(v)
	if !ok {
		if !v.Present() {
			v.Faultf("a rate limit needs \"unit\" and \"requests_per_unit\"")
		}
		return l
	}
	l.Name = readName(fields.Get("name"))
	l.Replaces = readReplaces(fields.Get("replaces"), l.Name)
	if l.Unlimited = fields.Get("unlimited").Bool(); l.Unlimited {
		checkUnlimited(fields)
		return l
	}

	l.Hidden = fields.Get("hidden").Bool()
	l.OnExceeded = readResponse(fields.Get("on_exceeded"))
	l.OnStoreError = backend.Policy(fields.Get("on_store_error").Choice(policyNames, int(s.OnStoreError)))
	if l.OnExceeded.Shadow && l.OnStoreError == backend.FailError {
		l.OnStoreError = backend.FailAllow // a limit on trial must fail no call
	}
	if l.Per = readKeys(fields.Get("per")); l.Per != nil && l.Name == "" {
		fields.Get("per").Faultf("per needs a \"name\" beside it, which names the shared bucket")
	}

	if fields.Get("max_concurrent").Present() {
		readConcurrency(l, fields)
		return l
	}

	forbid(fields, "is for max_concurrent", "lease")
	readRate(l, v, fields)
	l.Algorithm = s.chooseAlgorithm(fields)
	s.readAlgorithmOptions(l, v, fields)
	l.Capacity = readWhole(fields.Get("capacity"), backend.MaxCapacity, backend.MaxCapacity)
	l.RandomRounding = fields.Get("rounding").Choice(roundingNames, 0) == 1
	l.Meter = lookUp(fields.Get("meter"), "meter", s.Meters)
	l.MaxWeight = readPositive(fields.Get("max_weight"), 0)
	l.MaxGrowth = readGrowth(fields.Get("max_growth"))
	if !fields.Get("meter").Present() {
		forbid(fields, "needs a meter, whose settlements it watches", "max_growth")
	}

	delays := l.OnExceeded.Action == Delay
	l.Always, l.Overdraws = s.Always && !delays, s.Overdraws && !delays && !fields.Get("charge").Present()
	if charge := fields.Get("charge"); charge.Present() {
		if l.Always = charge.Choice(chargeNames, 0) == 1; l.Always && delays {
			charge.Faultf("charge: always cannot go with action: delay, which tries a call more than once")
		}
	}
	return l
}

func checkUnlimited(fields yamlfile.Fields) {
	// envoyproxy/ratelimit refuses only a unit that it knows.
	if unit := fields.Get("unit"); slices.Index(unitNames, strings.ToLower(unit.Text())) > 0 {
		unit.Faultf("unit cannot go with unlimited")
	}
	for _, key := range limitSection.keys {
		if !slices.Contains(inheritedKeys, key) {
			forbid(fields, "cannot go with unlimited", key)
		}
	}
}

func readReplaces(v yamlfile.Value, own string) (names []string) {
	for _, item := range v.List() {
		fields, ok := replacesSection.read(item)
		if !ok && item.Present() {
			continue
		}
		name := replacesSection.require(item, fields, "name").Text()
		if name == own && own != "" {
			item.Faultf("the limit %q cannot replace itself", own)
		}
		names = append(names, name)
	}
	return names
}

func readRate(l *Limit, v yamlfile.Value, fields yamlfile.Fields) {
	l.Unit = Unit(limitSection.require(v, fields, "unit").Choice(unitNames[1:], 0) + 1)
	most := min(int64(MaxPeriod/l.Unit.Duration()), math.MaxUint32)
	l.Multiplier = uint32(readWhole(fields.Get("unit_multiplier"), 1, most))

	amount := fields.Get("requests_per_unit")
	if !amount.Present() {
		v.Warnf("this limit has no requests_per_unit, so it denies every call")
	}
	l.Amount = readAmount(amount, 0)
	if l.Amount == 0 && !limitSection.misspells(fields, "requests_per_unit") {
		forbid(fields, "cannot go with a limit of 0, which never refills", "burst")
	}
	l.Burst = readPositive(fields.Get("burst"), l.Amount)
	if l.Initial = readAmount(fields.Get("initial"), l.Burst); l.Initial > l.Burst {
		fields.Get("initial").Faultf("initial must be at most %v, the size of a full bucket", l.Burst)
	}
}

// chooseAlgorithm lets a key that only one algorithm takes choose it.
func (s *scope) chooseAlgorithm(fields yamlfile.Fields) backend.Algorithm {
	given := func(key string) bool { return fields.Get(key).Present() }
	implied := s.Algorithm
	switch {
	case given("calendar"):
		implied = backend.FixedWindow
	case given("initial") || given("refill") || given("burst") && implied != backend.LeakyBucket:
		implied = backend.TokenBucket
	}
	algorithm := backend.Algorithm(fields.Get("algorithm").Choice(algorithmNames, int(implied)))
	if fields.Get("consistency").Choice(consistencyNames, 0) == 0 {
		return algorithm
	}
	if algorithm != backend.SlidingWindow {
		forbid(fields, "cannot go with consistency: estimated, which always counts a sliding window", "algorithm")
	}
	return backend.Estimated
}

func (s *scope) readAlgorithmOptions(l *Limit, v yamlfile.Value, fields yamlfile.Fields) {
	onlyFor := func(key string, algorithms ...backend.Algorithm) {
		if !slices.Contains(algorithms, l.Algorithm) && fields.Get(key).Present() {
			fields.Get(key).Faultf("%s is for %s limits, and this one is %s", key, AlgorithmName(algorithms[0]), AlgorithmName(l.Algorithm))
		}
	}
	onlyFor("burst", backend.TokenBucket, backend.LeakyBucket)
	onlyFor("initial", backend.TokenBucket)
	onlyFor("refill", backend.TokenBucket)
	onlyFor("calendar", backend.FixedWindow)

	l.Stepped = fields.Get("refill").Choice(refillNames, 0) == 1
	readAcceleration(l, fields.Get("max_acceleration"))
	l.Zone = s.readZone(fields.Get("calendar"), l.Unit)

	if l.Algorithm == backend.SlidingLog && l.Amount > backend.MaxLogEntries*One {
		fields.Get("requests_per_unit").Faultf("a sliding_log remembers every call, so its limit is at most %d; use sliding_window for more",
			backend.MaxLogEntries)
	}
	if l.Algorithm == backend.Estimated {
		s.checkSyncInterval(l, v)
	} else {
		s.FitPeriod(l)
	}
}

func (s *scope) checkSyncInterval(l *Limit, v yamlfile.Value) {
	switch {
	case l.Period() < leastSyncsInPeriod*s.SyncInterval:
		v.Faultf("consistency: estimated needs a period of at least %v, which is %d times --sync-interval; lengthen the period, shorten the interval or count exactly",
			leastSyncsInPeriod*s.SyncInterval, leastSyncsInPeriod)
	case l.Period() < minSyncsInPeriod*s.SyncInterval:
		// The simulation's error is one and a half intervals' worth of the limit, or more if reports are late.
		v.Warnf("with --sync-interval %v, expect this estimated limit to admit about %.0f%% more or less than it says, and less still for a period after a sudden rise",
			s.SyncInterval, math.Ceil(150*s.SyncInterval.Seconds()/l.Period().Seconds()))
	}
}

// FitPeriod adjusts the parts of a limit that depend on its period, which a
// call's override may have replaced.
func (o RuleOptions) FitPeriod(l *Limit) {
	switch {
	case l.Unit < Day:
		l.Zone = nil
	case l.Zone == nil && o.CalendarMonths && l.Unit == Month && l.Algorithm == backend.FixedWindow:
		l.Zone = time.UTC
	}
	if l.Algorithm == backend.Estimated && l.Period() < minSyncsInPeriod*o.SyncInterval {
		l.Algorithm = backend.SlidingWindow
	}
}

// SyncIntervalFor returns how often replicas must exchange reports under some
// rules, or 0 if no limit is estimated. Unless it is set, it suits the shortest period.
func (o RuleOptions) SyncIntervalFor(rules *Rules) (interval time.Duration) {
	for _, domain := range rules.Domains {
		for limit := range domain.Limits() {
			if limit.Algorithm == backend.Estimated {
				interval = cmp.Or(o.SyncInterval, min(cmp.Or(interval, usualSyncInterval), limit.Period()/minSyncsInPeriod))
			}
		}
	}
	return interval
}

func (p *parser) readZone(v yamlfile.Value, unit Unit) *time.Location {
	name := v.Text()
	if !v.IsScalar() {
		return nil
	}
	if unit < Day {
		v.Faultf("calendar needs a unit of day, week, month or year")
	}
	if zone := p.zones[name]; zone != nil {
		return zone
	}
	// "Local" would differ from one replica to the next.
	zone, err := time.LoadLocation(name)
	if err != nil || name == "" || name == "Local" {
		v.Faultf("unknown time zone %.60q; use a name such as UTC or Europe/Paris", name)
		return zone
	}
	p.zones[name] = zone
	return zone
}

func readGrowth(v yamlfile.Value) *Growth {
	fields, ok := growthSection.read(v)
	if !ok {
		return nil
	}
	factor := growthSection.require(v, fields, "factor")
	growth := &Growth{
		Factor: readAmount(factor, 2*One).Float(),
		Window: readDuration(growthSection.require(v, fields, "window"), 24*time.Hour),
	}
	if growth.Factor <= 1 {
		factor.Faultf("factor must be above 1")
	}
	return growth
}

// readAcceleration reads either form of max_acceleration.
func readAcceleration(l *Limit, v yamlfile.Value) {
	const highest = 1_000_000_000 * One
	if !v.Present() || v.IsScalar() {
		if l.MaxAcceleration = readPositive(v, 0).Float(); v.Present() && l.Algorithm != backend.Estimated {
			v.Faultf("max_acceleration as a plain number is for estimated limits, and this one is %s; write {rate: 20, unit: minute}",
				AlgorithmName(l.Algorithm))
		}
		return
	}
	fields, ok := accelerationSection.read(v)
	if !ok {
		return
	}
	l.AccelerationUnit = Unit(accelerationSection.require(v, fields, "unit").Choice(unitNames[Second:Month], 0) + 1)
	if l.AccelerationRate = readPositive(accelerationSection.require(v, fields, "rate"), One); l.AccelerationRate > highest {
		fields.Get("rate").Faultf("rate must be at most %v", highest)
	}
}
