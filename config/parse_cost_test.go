package config

import (
	"errors"
	"fmt"
	"math"
	"runtime"
	"strings"
	"testing"
)

var errNoRoom = errors.New("no room")

// A countedBudget grants so many requests.
type countedBudget struct{ grants, pauses int }

func (b *countedBudget) Limit() int64 { return math.MaxInt64 }
func (b *countedBudget) Pause()       { b.pauses++ }
func (b *countedBudget) Reserve(int) error {
	if b.grants--; b.grants < 0 {
		return errNoRoom
	}
	return nil
}

func manyRules(count int, more string) string {
	var text strings.Builder
	text.WriteString("domain: d\ndescriptors:\n")
	for i := range count {
		fmt.Fprintf(&text, "- {key: k%d, rate_limit: {unit: day, requests_per_unit: 9, calendar: Europe/Paris}%s}\n", i, more)
	}
	return text.String()
}

func TestLoadedRulesKeepNeitherTheirYAMLNorCopiesOfALimit(t *testing.T) {
	live := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	const count = 10_000
	text, before := manyRules(count, ""), live()
	rules := mustParse(t, text, RuleOptions{})
	if each := (live() - before) / count; each > 250 {
		t.Errorf("a rule keeps %d bytes", each)
	}
	runtime.KeepAlive(rules)
	runtime.KeepAlive(text)
}

func TestALoadCanBeRefusedAtAnyStep(t *testing.T) {
	text, ample := manyRules(400, ", value_regex: 'a+', metadata: {a: [1]}"), &countedBudget{grants: math.MaxInt}
	mustParse(t, text, RuleOptions{Budget: ample})
	if ample.pauses < 5 {
		t.Fatalf("the load paused %d times", ample.pauses)
	}
	for grants := range ample.pauses {
		if _, err := parse(text, RuleOptions{Budget: &countedBudget{grants: grants}}); err == nil || err.Error() != errNoRoom.Error() {
			t.Errorf("refusal %d gave %v", grants, err)
		}
	}
}

func TestSmallRulesLoadWithNoRoom(t *testing.T) {
	if _, err := parse(manyRules(100, ""), RuleOptions{Budget: new(countedBudget)}); err != nil {
		t.Error(err)
	}
}

func TestAFaultIsPlacedWhenThereIsNoRoomToParseTheFileWhole(t *testing.T) {
	text, ample := manyRules(3000, "")+"- {key: *nowhere}\n", &countedBudget{grants: math.MaxInt}
	for _, budget := range []*countedBudget{ample, {grants: 30}} {
		if _, err := parse(text, RuleOptions{Budget: budget}); !strings.HasPrefix(fmt.Sprint(err), "f:3003:9: invalid YAML: unknown anchor") || errors.Is(err, errNoRoom) == (budget == ample) {
			t.Errorf("got %v", err)
		}
	}
}
