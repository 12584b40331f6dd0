package descriptors

import (
	"strconv"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// attachGuard gives a limit with max_acceleration the further bucket that watches what
// it is offered. That counts in millionths of the limit's unit.
func (l *Limit) attachGuard() {
	if l.guard = nil; l.AccelerationRate == 0 || l.Amount == 0 {
		return
	}
	source, unit := *l.Limit, l.AccelerationUnit.Duration()
	source.Algorithm, source.Always, source.Overdraws, source.RandomRounding = backend.Acceleration, true, false, false
	source.Amount, source.Burst, source.MaxWeight, source.MaxGrowth = l.AccelerationRate, l.AccelerationRate, 0, nil
	if source.OnStoreError == backend.FailDeny {
		source.OnStoreError = backend.FailAllow // the limit itself answers for that
	}
	ownRate := min(float64(l.Amount)*unit.Seconds()/l.Period().Seconds(), backend.MaxTokens)
	l.guard = &Limit{
		Limit: &source, Label: l.Label, keyEnd: l.keyEnd + "!acc:" + strconv.Itoa(int(unit.Seconds())),
		mirror: true, overridden: l.overridden, deferred: l.Algorithm == backend.Estimated,
		shape: backend.Shape{
			Algorithm: backend.Acceleration, Capacity: int64(l.AccelerationRate), Price: float64(config.One),
			Period: unit.Microseconds(), Spent: int64(ownRate), Every: (3*unit + l.Period()).Microseconds(),
		},
	}
}

func (l *Limit) isGuard() bool { return l.Algorithm == backend.Acceleration }
