package descriptors

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/rulediff"
)

func compileText(t testing.TB, text string, options Options) *Index {
	rules, err := config.Parse([]config.File{{Data: []byte(text)}}, options.RuleOptions)
	if err != nil {
		t.Fatalf("%v in\n%s", err, text)
	}
	return Compile(rules, options)
}

// A draft is a rule file as a list of choices, so that an edit can change a few.
type draft [24]int

func (d draft) String() string {
	next := 0
	pick := func(options ...string) string {
		next++
		return options[d[next-1]%len(options)]
	}
	limit := func(name string) string {
		return fmt.Sprintf("{name: %s, requests_per_unit: %s, %s%s%s%s}", name, pick("100", "200", "300", "100.5"),
			pick("unit: day", "unit: day", "unit: hour, unit_multiplier: 24", "unit: week", "unit: day, calendar: Asia/Tokyo"),
			pick("", "", "", ", meter: m"), pick("", "", "", "", ", per: [user]", ", per: [other]"), pick("", "", ", on_exceeded: {action: flag}"))
	}
	a, b := limit("a"), limit("b")
	return fmt.Sprintf("domain: d\nmeters: {m: {}}\nplans: {p: [%s]}\ndescriptors: [{key: ip, %s descriptors: [{key: user, %s plan: {by: user, default: p}, rate_limits: [%s]}]}]",
		limit("c"),
		pick("", "value: 10.1.1.1,", "value: '10.*',", "value: '10.*', share_threshold: true,", "value_cidr: [10.1.1.1/32],",
			"value_cidr: [10.1.1.1/32], share_threshold: true,", "value_cidr: [10.1.1.1/32, 11.0.0.0/8], share_threshold: true,"),
		pick("", "cost: 2,", "cost: 0.5,"), pick(a, a+","+b, b+","+a))
}

// chargeSample charges one limit of a call, if any, and returns which limits then have usage.
func chargeSample(t *testing.T, ix *Index, store backend.Store, only string) (used map[string]bool) {
	var b Bill
	call := &Call{Domain: "d", Descriptors: []Descriptor{{Entries: []Entry{{"ip", "10.1.1.1"}, {"user", "u"}}}, {Entries: []Entry{{"other", "o"}}}}}
	if err := b.Match(ix, call); err != nil {
		t.Fatal(err)
	}
	b.Items[0].Consumer.Group, b.Items[0].Consumer.GroupPlan = "g", "p"
	b.Price(nil)
	name := func(i int) string { return string(b.Lines[i].Holder) + b.Lines[i].Limit.Name }
	for i := range b.Requests {
		if name(i) != only {
			b.Requests[i].Op = backend.Peek
		}
	}
	results := make([]backend.Result, len(b.Requests))
	if err := store.Take(time.Time{}, b.Requests, results); err != nil {
		t.Fatal(err)
	}
	used = map[string]bool{}
	for i := range results {
		used[name(i)] = used[name(i)] || results[i].Used > 0
	}
	return used
}

func TestUsageIsSaidToRestartExactlyWhenAStoreLosesIt(t *testing.T) {
	random, seen := rand.New(rand.NewPCG(1, 2)), map[bool]int{}
	for range 1500 {
		var old draft
		for i := range old {
			old[i] = random.IntN(420)
		}
		edited := old
		for range 1 + random.IntN(3) {
			edited[random.IntN(18)] = random.IntN(420)
		}
		var options Options
		// A counter whose calendar changes restarts in Redis, where its key holds the window, but not in memory.
		if options.RatelimitKeys = random.IntN(2) == 0 && !strings.Contains(old.String()+edited.String(), "calendar"); options.RatelimitKeys {
			options.Algorithm = backend.FixedWindow
		}
		before, after := compileText(t, old.String(), options), compileText(t, edited.String(), options)
		var restarted, changes []string
		after.Diff(before, func(c rulediff.Change) {
			changes = append(changes, c.String())
			// Calls other than the sample's meet other changes.
			switch {
			case c.Restart == rulediff.Callers && !strings.HasPrefix(c.Rule, "ip=11."):
				restarted = append(restarted, c.After.Name)
			case c.Restart == rulediff.Consumers:
				restarted = append(restarted, "consumerc", "groupc")
			case c.Restart == rulediff.Groups:
				restarted = append(restarted, "groupc")
			}
		})
		for _, limit := range []string{"a", "b", "consumerc", "groupc"} {
			store := memory.New(100, func() time.Time { return time.Unix(1_800_000_000, 0) })
			charged := chargeSample(t, before, store, limit)[limit]
			kept, applies := chargeSample(t, after, store, "")[limit]
			if seen[kept]++; charged && applies && kept == slices.Contains(restarted, limit) {
				t.Fatalf("%s kept its usage: %v, with %+v from\n%v\nto\n%v\n%s", limit, kept, options.Translation, old, edited, strings.Join(changes, "\n"))
			}
		}
	}
	if seen[true] < 500 || seen[false] < 500 {
		t.Errorf("too few of each outcome: %v", seen)
	}
}

func numberedRules(count int, format string) string {
	text := []byte("domain: d\ndescriptors:\n")
	for i := range count {
		text = fmt.Appendf(text, format+"\n", i+1)
	}
	return string(text)
}

type countedPauses struct{ pauses int }

func (*countedPauses) Limit() int64      { return 1 << 40 }
func (*countedPauses) Reserve(int) error { return nil }
func (c *countedPauses) Pause()          { c.pauses++ }

func TestComparingUnchangedRulesGivesWayAndAllocatesNothingForEach(t *testing.T) {
	var options Options
	budget := new(countedPauses)
	options.Budget = budget
	text := numberedRules(5000, "- {key: k, value: v%[1]d, rate_limit: {unit: day, requests_per_unit: %[1]d}}")
	before, after := compileText(t, text, options), compileText(t, text, options)
	budget.pauses = 0
	allocations := testing.AllocsPerRun(1, func() { after.Diff(before, func(c rulediff.Change) { t.Error(c) }) })
	if allocations > 100 || budget.pauses < 10 {
		t.Errorf("%v allocations and %d pauses", allocations, budget.pauses)
	}
}

func BenchmarkCompare(b *testing.B) {
	const rule = "- {key: k, value: '%[1]d', rate_limit: {unit: day, requests_per_unit: %[1]d}}"
	before := compileText(b, numberedRules(100_000, rule), Options{})
	for name, format := range map[string]string{"same": rule, "all changed": strings.Replace(rule, "day", "hour", 1), "all replaced": strings.Replace(rule, "'%", "'*%", 1)} {
		after := compileText(b, numberedRules(100_000, format), Options{})
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				after.Diff(before, func(rulediff.Change) {})
			}
		})
	}
}
