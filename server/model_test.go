package server

import (
	"flag"
	"fmt"
	"testing"
	"testing/synctest"

	"github.com/tollgate-rls/tollgate/test/model"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the model test's first seed")
	seeds     = flag.Uint64("seeds", 100, "how many seeds the model test plays")
	shrunk    = flag.Int("shrink", 1, "how many failures of each kind the model test shrinks")
)

func TestModel(t *testing.T) {
	redis := testenv.StartRedis(t)
	play := func(s model.Scenario) (fault *model.Fault) {
		synctest.Test(t, func(t *testing.T) { fault = model.Play(s, startFleet(t, redis.Addr, s)) })
		return fault
	}
	steps, failures := 0, map[string]int{}
	var reports []string
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		scenario := model.Generate(seed)
		steps += scenario.Steps()
		fault := play(scenario)
		if fault == nil {
			continue
		}
		if failures[fault.Kind]++; failures[fault.Kind] <= *shrunk {
			reports = append(reports, fmt.Sprintf("-seed %d: %v\n\n", seed, model.Shrink(scenario, fault, play)))
		} else {
			reports = append(reports, fmt.Sprintf("-seed %d: %s", seed, fault.Kind))
		}
	}
	// A bubble would end the test if it had already failed.
	for _, report := range reports {
		t.Error(report)
	}
	t.Logf("%d seeds, %d steps, failures: %v", *seeds, steps, failures)
}
