package decision

import (
	"fmt"
	"math/big"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// A model is one limit as the manual describes it, in exact units with no tokens.
// It keeps its charges as a list, whatever the algorithm.
type model struct {
	algorithm    string
	limit, burst int64
	period       int64 // milliseconds, as are times
	always       bool

	level   *big.Rat
	at      int64
	charges []charge
}

type charge struct{ at, units int64 }

func (m model) isBucket() bool { return strings.HasSuffix(m.algorithm, "bucket") }

func (m model) between(from, to int64) (units int64) {
	for _, c := range m.charges {
		if c.at >= from && c.at < to {
			units += c.units
		}
	}
	return units
}

func (m model) used(now int64) *big.Rat {
	start := now - now%m.period
	switch m.algorithm {
	case "fixed_window":
		return big.NewRat(m.between(start, now+1), 1)
	case "sliding_log":
		return big.NewRat(m.between(now-m.period+1, now+1), 1)
	case "sliding_window":
		previous := min(m.between(start-m.period, start), m.limit)
		return big.NewRat(m.between(start, now+1)*m.period+previous*(start+m.period-now), m.period)
	}
	return clamp(new(big.Rat).Sub(m.level, big.NewRat((now-m.at)*m.limit, m.period)), 2*m.burst)
}

func clamp(r *big.Rat, most int64) *big.Rat {
	if r.Sign() < 0 {
		return new(big.Rat)
	} else if r.Cmp(big.NewRat(most, 1)) > 0 {
		return big.NewRat(most, 1)
	}
	return r
}

func (m model) remaining(now int64) int64 {
	room := clamp(new(big.Rat).Sub(big.NewRat(m.burst, 1), m.used(now)), m.burst)
	return new(big.Int).Quo(room.Num(), room.Denom()).Int64()
}

// add returns the model after a charge, or a refund if units is negative.
func (m model) add(now, units int64) model {
	if m.isBucket() {
		m.level, m.at = clamp(new(big.Rat).Add(m.used(now), big.NewRat(units, 1)), 2*m.burst), now
		return m
	}
	m.charges = slices.Clone(m.charges)
	if units > 0 {
		m.charges = append(m.charges, charge{now, units})
	}
	for i := len(m.charges) - 1; i >= 0 && units < 0; i-- {
		back := min(-units, m.charges[i].units)
		m.charges[i].units, units = m.charges[i].units-back, units+back
	}
	return m
}

func randomModel(random *rand.Rand) model {
	m := model{
		algorithm: everyAlgorithm[random.IntN(len(everyAlgorithm))], level: new(big.Rat),
		limit: 1 + random.Int64N(13), period: 1000 * (1 + random.Int64N(7)),
	}
	if m.burst = m.limit; m.isBucket() {
		m.burst, m.always = 1+random.Int64N(17), random.IntN(3) == 0
	}
	return m
}

func (m model) rule(key int) string {
	rule := fmt.Sprintf("- {key: k%d, rate_limit: {algorithm: %s, unit: second, unit_multiplier: %d, requests_per_unit: %d",
		key, m.algorithm, m.period/1000, m.limit)
	if m.isBucket() {
		rule += fmt.Sprintf(", burst: %d", m.burst)
	}
	if m.always {
		rule += ", charge: always"
	}
	return rule + "}}\n"
}

func TestMemoryLuaAndModelAgree(t *testing.T) {
	clock := testenv.NewClock()
	store, err := redis.Open(redis.Options{URL: testenv.StartRedis(t).URL(), Timeout: time.Minute, Log: quiet, Clock: clock.Now})
	testenv.Must(t, err)
	defer store.Close()

	for seed := range uint64(60) {
		random := rand.New(rand.NewPCG(seed, 0))
		models, rules := make([]model, 4), "descriptors:\n"
		for i := range models {
			models[i] = randomModel(random)
			// Two queues need a clock that moves while a call is held.
			if strings.Contains(rules, "leaky") && models[i].isBucket() {
				models[i].algorithm = "token_bucket"
			}
			rules += models[i].rule(i)
		}
		local, remote := newRig(t, memory.New(100, clock.Now), clock, rules), newRig(t, store, clock, rules)
		local.frozen, remote.frozen = true, true

		for step := range 120 {
			clock.Advance(time.Duration(random.IntN(3)*random.IntN(5)*[]int{1, 50, 125}[random.IntN(3)]) * time.Millisecond)
			now := clock.Now().UnixMilli()
			var call []string
			keys := random.Perm(len(models))[:1+random.IntN(3)]
			hits, admitted := make([]int64, len(keys)), true
			for i, key := range keys {
				hits[i] = []int64{1, 1, 1, 1, 2, 3, 7, 0, -1, -2}[random.Int64N(10)]
				call = append(call, strings.Replace(fmt.Sprintf("k%d=%d x%d", key, seed, hits[i]), "x-", "-", 1))
				admitted = admitted && (hits[i] < 0 || models[key].remaining(now) >= max(hits[i], 1))
			}

			got := local.call(call...)
			where := fmt.Sprintf("seed %d, step %d, %q under\n%s", seed, step, call, rules)
			if a, b := testenv.Summary(got), testenv.Summary(remote.call(call...)); a != b {
				t.Fatalf("%smemory: %s\nredis:  %s", where, a, b)
			}
			if passed := got.GetOverallCode().String() == "OK"; passed != admitted {
				t.Fatalf("%sthe answer is %s, but the model admits: %v", where, testenv.Summary(got), admitted)
			}
			for i, key := range keys {
				if admitted || hits[i] < 0 || models[key].always {
					models[key] = models[key].add(now, hits[i])
				}
				if want := min(models[key].remaining(now), models[key].limit); int64(got.GetStatuses()[i].GetLimitRemaining()) != want {
					t.Fatalf("%sthe answer is %s, but the model leaves k%d with %d", where, testenv.Summary(got), key, want)
				}
			}
		}
	}
}
