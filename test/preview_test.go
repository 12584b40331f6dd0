package test

import (
	"strings"
	"testing"
)

func TestDiffCountsWhoIsAlreadyOverByTheRealBuckets(t *testing.T) {
	onBothBackends(t, func(t *testing.T, flags ...string) {
		path := rulesFile(t, plans)
		s := serve(t, path, flags...)
		s.put("d/groups/g", `{"plan": "team"}`)
		for id, calls := range map[string]int{"light": 2, "heavy": 3, "spent": 5} {
			s.put("d/consumers/"+id, `{"plan": "pro"}`)
			s.count(calls, "app="+id)
		}
		s.put("d/consumers/raised", `{"plan": "pro", "group": "g", "overrides": {"calls": 9}}`)
		s.put("d/consumers/idle", `{"group": "g"}`)
		s.count(4, "app=raised")
		s.count(1, "app=unregistered")
		diff := func(edits ...string) string {
			status, output := s.cli("diff", path, rulesFile(t, strings.NewReplacer(edits...).Replace(plans)))
			equal(t, output, status, 0)
			return output
		}

		contains(t, diff("unit: 5", "unit: 3", "unit: 6", "unit: 4", "unit: 2", "unit: 1"),
			`d plan free: "calls": 1 consumer already over it, 1 only under the new rules`,
			`d plan pro: "calls": 2 consumers already over it, 1 only under the new rules`,
			`d plan team: "calls": 0 consumers and 1 group already over it, 1 only under the new rules`,
			"d: 6 consumers")
		// Under another period, usage restarts.
		contains(t, diff("unit_multiplier: 10, requests_per_unit: 5", "unit_multiplier: 9, requests_per_unit: 3"),
			`d plan pro: "calls": nobody is over it`, "with one redefined 1")
		// Those whose plan goes take their usage to the default.
		contains(t, diff("pro:", "gold:"), `d plan free: "calls": 3 consumers already over it, 2 only under the new rules`)
		contains(t, diff("name: calls", "name: requests"), "with one voided 1")
		contains(t, diff("unit: 5", "unit: 50"), "no limit tightens")

		equal(t, "the calls left under the rules in force", s.count(9, "app=heavy"), 2)
		equal(t, "a warning of a lost plan", strings.Contains(s.Output(), "not in the rules"), false)
	})
}
