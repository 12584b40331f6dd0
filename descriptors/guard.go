package descriptors

import (
	"strconv"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// guardSuffix, and then the guard's unit in seconds, follow the key of the limit that it watches.
const guardSuffix = "!acc:"

// attachGuard gives a limit with max_acceleration the further bucket that watches what it is
// offered. The guard copies the limit's key and label, so it is attached again whenever they change.
func (l *Limit) attachGuard() {
	l.guard = nil
	if l.AccelerationRate == 0 || l.Amount == 0 {
		return
	}
	unit := l.AccelerationUnit.Duration()
	l.guard = &Limit{
		Limit:      guardSource(l.Limit),
		Label:      l.Label,
		shape:      guardShape(l.Limit, unit),
		keyEnd:     l.keyEnd + guardSuffix + strconv.Itoa(int(unit.Seconds())),
		overridden: l.overridden,
		// An estimated limit does not wait for Redis, so its guard must not either.
		deferred: l.Algorithm == backend.Estimated,
	}
}

func (l *Limit) isGuard() bool { return l.Algorithm == backend.Acceleration }

// guardSource returns a guard as if the rules had written it out. It keeps the limit's meter,
// per and response, so it weighs, groups and answers calls as the limit does.
func guardSource(limit *config.Limit) *config.Limit {
	source := *limit
	source.Algorithm = backend.Acceleration
	source.Amount = limit.AccelerationRate
	source.Burst = limit.AccelerationRate

	// A call that another limit denies would never have reached the upstream, so it is no
	// part of a rise. The decision counts those that only a guard denies.
	source.Always = false
	source.Overdraws = false
	source.RandomRounding = false

	// The limit's own line refuses for these reasons, so the guard need not.
	source.MaxWeight = 0
	source.MaxGrowth = nil
	if source.OnStoreError == backend.FailDeny {
		source.OnStoreError = backend.FailAllow
	}
	return &source
}

// guardShape returns the numbers of a guard that compares each unit of time with the one before.
// Its capacity is the same number as its burst, so a token is a millionth of the limit's unit.
func guardShape(limit *config.Limit, unit time.Duration) backend.Shape {
	shape := backend.Shape{
		Algorithm: backend.Acceleration,
		Capacity:  int64(limit.AccelerationRate),
		Price:     float64(config.One),
		Period:    unit.Microseconds(),
	}

	// A caller who is back under the limit's own rate is no longer worth holding back.
	ownRate := float64(limit.Amount) * unit.Seconds() / limit.Period().Seconds()
	releaseUnder(&shape, int64(min(ownRate, backend.MaxTokens)))

	// A unit from long ago says little of the caller, who then starts afresh. The time runs
	// from the start of the last unit with calls to the end of the one that is compared with it.
	const mostSilentUnits = 5
	forgetAfter(&shape, (1+mostSilentUnits+1)*unit)
	return shape
}

// releaseUnder makes a tripped guard let go after a unit that is offered fewer than so many
// tokens. A guard keeps that in Spent, which for a bucket is the tokens that it lacks when new.
func releaseUnder(guard *backend.Shape, tokens int64) { guard.Spent = tokens }

// forgetAfter sets how long a guard remembers a caller who has stopped calling. A guard keeps
// that in Every, which for a bucket is part of its rate of refill.
func forgetAfter(guard *backend.Shape, idle time.Duration) { guard.Every = idle.Microseconds() }
