package model

import (
	"math/rand/v2"
	"slices"
	"time"
)

const stepsInScenario = 120

// postPaidKey is the node of the descriptor that a settlement may bring along, to be charged
// after the response. No edit or other limit bears on it. With any other key, a short
// receipt could not tell that descriptor from the ones that it repeats.
const postPaidKey = "egress"

// groupID is that of the only group.
const groupID = "g"

// There are few keys and values, so that calls often meet in one bucket. A choice that is
// listed several times, here and in each call of pick, is drawn that much more often.
var (
	nodeKeys  = []string{"ip", "user", "op", consumerKey}
	planNames = []string{defaultPlan, "pro", "team"}
	valuesOf  = map[string][]string{
		"ip":        {"a", "a", "a", "b"},
		"user":      {"u", "u", "v"},
		"op":        {"read", "read", "write", "ping"},
		consumerKey: {"d", "d", "e"},
		newRouteKey: {"d", "d", "e"},
		postPaidKey: {"a"},
		reportsKey:  {"d", "d", "e"},
		tierKey:     {"pro", "pro", "team", "unknown"},
	}
)

// A generator draws one scenario. It gives the scenario about half of the features and only
// a few algorithms and periods, so that those it has meet each other often.
//
// Nearly every method draws random numbers, even inside a condition. What a seed gives
// depends on their order, and on which of them a && or a || skips.
type generator struct {
	*rand.Rand
	features map[string]bool // those that have been decided so far
	setup    Setup
	forTrial bool
	// forOutages is set by GenerateOutages.
	forOutages bool
	keys       []string // of the nodes that calls and edits go to
	rules      rules    // as the steps so far leave them

	// The scenario's limits choose among these.
	algorithms []string
	periods    []time.Duration
	// ban is the same for all limits that have one, since an edit can hand a bucket from one twin to another.
	ban banPolicy

	limitCount  int // of those drawn so far, which names the next
	calls       []callEvent
	settlements []settleEvent
	outage      bool
	// lastBeforeOutage is the number of the last call before Redis went away. Redis may
	// still hold the places of that call and those just before it.
	lastBeforeOutage int
}

// Generate returns the scenario of a seed.
func Generate(seed uint64) Scenario { return newGenerator(seed).scenario() }

// GenerateTrial returns a seed's scenario for [CompareWithoutShadow]. It always has limits
// and nodes in shadow, and the features by which they can meet the enforced ones.
func GenerateTrial(seed uint64) Scenario {
	g := newGenerator(seed)
	g.forTrial = true
	for _, feature := range []string{"shadow limits", "shadow_mode", "per", "twins", "replaces", "new route"} {
		g.features[feature] = true
	}
	return g.scenario()
}

func newGenerator(seed uint64) *generator {
	return &generator{Rand: rand.New(rand.NewPCG(seed, 0)), features: map[string]bool{}, keys: nodeKeys}
}

func (g *generator) scenario() Scenario {
	if g.has("new route") {
		g.keys = append(slices.Clone(nodeKeys), newRouteKey)
	}
	g.chooseSetup()
	g.writeRules()
	s := Scenario{Setup: g.setup, rules: g.rules.clone()}
	if g.uses("plans", 2) {
		s.steps = g.groupSteps()
	}
	for len(s.steps) < stepsInScenario {
		s.steps = append(s.steps, g.steps()...)
	}
	if g.rules.history {
		s.steps = append(s.steps, g.closingSteps()...)
	}
	return s
}

// chooseSetup draws the fleet, and what the scenario's limits choose among.
func (g *generator) chooseSetup() {
	g.setup = Setup{
		Replicas:   1,
		Redis:      g.forOutages || g.oneIn(2),
		ShadowMode: !g.forTrial && g.oneIn(12),
	}
	// Without Redis, replicas share nothing, so a second one would test nothing.
	if g.setup.Redis {
		g.setup.Replicas = pick(g, 1, 2, 2, 3, 3)
	}
	for range 1 + g.IntN(4) {
		algorithm := pick(g, tokenBucket, tokenBucket, leakyBucket, fixedWindow, slidingWindow, slidingLog, estimated)
		if g.forTrial && g.setup.Redis && algorithm == estimated {
			// Any estimated limit shifts the moments at which replicas exchange counts, and so
			// moves the others' answers within their stated error.
			algorithm = slidingWindow
		}
		period := pick[time.Duration](g, 1, 2, 3, 5, 5, 60) * time.Second
		if g.forOutages && algorithm == estimated {
			algorithm = slidingWindow // an estimated limit has no fallback
		}
		if g.forOutages && g.oneIn(2) {
			period = time.Hour
		}
		g.algorithms = append(g.algorithms, algorithm)
		g.periods = append(g.periods, period)
	}
	if g.uses("calendars", 2) {
		lead := time.Duration(1+g.IntN(10)) * time.Second
		g.setup.Start = pick(g, calendarMoments...).Add(-lead - warmUp)
	}
	if g.has("bans") {
		g.ban = g.banPolicy()
	}
}

func pick[T any](g *generator, choices ...T) T { return choices[g.IntN(len(choices))] }

func (g *generator) oneIn(n int) bool { return g.IntN(n) == 0 }

// has decides, the first time it is asked, whether the scenario has a feature. A feature
// is only a name, so a new one needs no declaring.
func (g *generator) has(feature string) bool {
	if _, decided := g.features[feature]; !decided {
		g.features[feature] = g.oneIn(2)
	}
	return g.features[feature]
}

// uses is true one time in n, if the scenario has the feature.
func (g *generator) uses(feature string, n int) bool { return g.has(feature) && g.oneIn(n) }
