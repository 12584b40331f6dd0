package server

import (
	"cmp"
	"flag"
	"fmt"
	"testing"
	"testing/synctest"

	"github.com/tollgate-rls/tollgate/test/model"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the model tests' first seed")
	seeds     = flag.Uint64("seeds", 0, "how many seeds each model test plays, if not its usual number")
	shrunk    = flag.Int("shrink", 1, "how many failures of each kind the model tests shrink")
)

func TestModel(t *testing.T) { playAgainstLedger(t, 100, model.Generate) }

func TestModelInOutages(t *testing.T) { playAgainstLedger(t, 20, model.GenerateOutages) }

func playAgainstLedger(t *testing.T, usualSeeds uint64, generate func(uint64) model.Scenario) {
	withFleet := fleetsOn(t, testenv.StartRedis(t).Addr)
	playSeeds(t, usualSeeds, generate, func(s model.Scenario) (fault *model.Fault) {
		withFleet(s.Setup, s.Rules(), func(f model.Fleet) { fault = model.Play(s, f) })
		return fault
	})
}

func TestModelWithoutShadow(t *testing.T) {
	withFleet := fleetsOn(t, testenv.StartRedis(t).Addr)
	playSeeds(t, 20, model.GenerateTrial, func(s model.Scenario) *model.Fault {
		return model.CompareWithoutShadow(s, withFleet)
	})
}

// fleetsOn returns a function that runs play on a new fleet, in a bubble of its own.
func fleetsOn(t *testing.T, redisAddr string) func(model.Setup, string, func(model.Fleet)) {
	return func(setup model.Setup, rules string, play func(model.Fleet)) {
		synctest.Test(t, func(t *testing.T) { play(startFleet(t, redisAddr, setup, rules)) })
	}
}

func playSeeds(t *testing.T, usualSeeds uint64, generate func(uint64) model.Scenario, play func(model.Scenario) *model.Fault) {
	count := cmp.Or(*seeds, usualSeeds)
	steps := 0
	failures := map[string]int{}
	var reports []string
	for seed := *firstSeed; seed < *firstSeed+count; seed++ {
		scenario := generate(seed)
		steps += scenario.Steps()
		fault := play(scenario)
		if fault == nil {
			continue
		}
		failures[fault.Kind]++
		if failures[fault.Kind] <= *shrunk {
			reports = append(reports, fmt.Sprintf("-seed %d: %v\n\n", seed, model.Shrink(scenario, fault, play)))
		} else {
			reports = append(reports, fmt.Sprintf("-seed %d: %s: %s", seed, fault.Kind, fault.Detail))
		}
	}
	// A bubble would end the test if it had already failed.
	for _, report := range reports {
		t.Error(report)
	}
	t.Logf("%d seeds, %d steps, failures: %v", count, steps, failures)
}
