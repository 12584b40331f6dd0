package redischeck

import (
	_ "embed" // for everyFeature
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/bans"
)

const (
	sampleDomain = "check"
	// callerKey is the entry that every sample counts by.
	callerKey = "caller"
	// sampleKey is the entry that chooses a sample, by its name.
	sampleKey = "sample"

	sampleAmount = 3
	// longLog is enough calls for a sliding log to be kept in pages, which takes other commands.
	longLog = 48
)

//go:embed every_feature.yaml
var everyFeature []byte

// EveryFeature returns rules that use each feature that reaches Redis.
func EveryFeature(options config.RuleOptions) (*config.Rules, error) {
	options.RatelimitSyntax = false
	return config.Parse([]config.File{{Name: "every_feature.yaml", Data: everyFeature}}, options)
}

// A kind is all that tells one limit from another, as far as Redis can see.
type kind struct {
	algorithm                  backend.Algorithm
	bySecond, isLongLog        bool
	inPlan, hasHistory, hasPer bool
	isMetered, learns, grows   bool
	isGuarded, bans, notifies  bool
	chargesAlways              bool
}

// A sample is a small copy of a limit, under a rule of its own.
//
// The user's own rules are not called. No call can be made up to match every pattern and
// formula, and a real amount would take too many calls to spend.
type sample struct {
	kind
	name  string
	limit *config.Limit
}

// Samples has a sample of each kind of limit in a rule set.
type Samples struct{ list []sample }

// NewSamples returns at least one, since a call can bring a limit that no rule has.
func NewSamples(rules *config.Rules, options config.RuleOptions) *Samples {
	s := new(Samples)
	for _, domain := range rules.Domains {
		s.addNodes(domain, domain.Nodes, options)
	}
	if len(s.list) == 0 {
		s.add(plainLimit(options), nil)
	}
	return s
}

func plainLimit(options config.RuleOptions) *config.Limit {
	return &config.Limit{Algorithm: options.Algorithm, Unit: config.Day, Multiplier: 1}
}

func (s *Samples) addNodes(domain *config.Domain, nodes []*config.Node, options config.RuleOptions) {
	for _, node := range nodes {
		for _, limit := range node.Limits {
			s.add(limit, nil)
		}
		if node.Plan != nil {
			s.addPlans(domain, node.Plan, options)
		}
		s.addNodes(domain, node.Children, options)
	}
}

func (s *Samples) addPlans(domain *config.Domain, choice *config.PlanChoice, options config.RuleOptions) {
	for _, name := range slices.Sorted(maps.Keys(domain.Plans)) {
		for _, limit := range domain.Plans[name] {
			s.add(limit, choice)
		}
	}
	// Consumers are looked up, and their history is kept, even if their plans limit nothing.
	if !slices.ContainsFunc(s.list, func(one sample) bool { return one.inPlan }) {
		s.add(plainLimit(options), choice)
	}
	if !keepsHistory(choice) {
		return
	}
	for _, name := range slices.Sorted(maps.Keys(domain.Meters)) {
		metered := plainLimit(options)
		metered.Meter = domain.Meters[name]
		s.add(metered, choice)
	}
}

func keepsHistory(choice *config.PlanChoice) bool {
	return choice != nil && choice.HistoryHours+choice.HistoryDays > 0
}

// add takes a nil choice for a limit that is in no plan.
func (s *Samples) add(limit *config.Limit, choice *config.PlanChoice) {
	if limit.Unlimited {
		return
	}
	k := kindOf(limit, choice)
	if slices.ContainsFunc(s.list, func(one sample) bool { return one.kind == k }) {
		return
	}
	name := "s" + strconv.Itoa(len(s.list))
	s.list = append(s.list, sample{kind: k, name: name, limit: shrink(*limit, k, name)})
}

func kindOf(l *config.Limit, choice *config.PlanChoice) kind {
	return kind{
		algorithm:     l.Algorithm,
		bySecond:      l.Algorithm != backend.Concurrent && l.Period() == time.Second,
		isLongLog:     l.Algorithm == backend.SlidingLog && l.Amount > sampleAmount*config.One,
		inPlan:        choice != nil,
		hasHistory:    keepsHistory(choice),
		hasPer:        l.Per != nil,
		isMetered:     l.Meter != nil,
		learns:        l.Meter != nil && l.Meter.LearnBy != nil,
		grows:         l.MaxGrowth != nil,
		isGuarded:     l.AccelerationRate > 0,
		bans:          l.OnExceeded.Ban != nil,
		notifies:      l.OnExceeded.Notify || len(l.NotifyAt) > 0,
		chargesAlways: l.Always,
	}
}

// shrink makes a limit one that a few calls spend, that never holds a call, and that hides
// no failure of Redis.
func shrink(l config.Limit, k kind, name string) *config.Limit {
	l.Name = name
	l.Replaces = nil
	l.OnStoreError = backend.FailError
	l.OnExceeded = config.Response{Notify: k.notifies}
	l.Capacity = backend.MaxCapacity
	l.MaxWeight = 0

	l.Amount = sampleAmount * config.One
	if k.isLongLog {
		l.Amount = longLog * config.One
	}
	l.Burst = l.Amount
	if k.algorithm == backend.LeakyBucket {
		l.Burst = config.One // A second call would wait for its turn.
	}
	l.Initial = l.Burst

	if k.algorithm == backend.Concurrent {
		l.Lease = time.Minute
	} else if !k.bySecond {
		// Nothing refills while the trial lasts.
		l.Unit = config.Day
		l.Multiplier = 1
	}
	if k.hasPer {
		l.Per = []string{callerKey}
	}
	if k.isMetered {
		l.Meter = &config.Meter{Name: name, Default: config.One, Settle: new(config.Settlement)}
	}
	if k.learns {
		l.Meter.LearnBy = []string{callerKey}
	}
	if k.bans {
		l.OnExceeded.Ban = &bans.Policy{After: 2, Within: time.Minute, For: time.Minute, Factor: 1, Max: time.Minute}
	}
	if len(l.NotifyAt) > 0 {
		l.NotifyAt = []config.Amount{50 * config.One}
	}
	return &l
}

// Rules returns the rule set in which each sample can be called.
func (s *Samples) Rules() *config.Rules {
	domain := &config.Domain{Name: sampleDomain, Meters: map[string]*config.Meter{}, Plans: map[string][]*config.Limit{}}
	for _, one := range s.list {
		caller := &config.Node{Key: callerKey, Cost: config.One}
		if one.inPlan {
			domain.Plans[one.name] = []*config.Limit{one.limit}
			caller.Plan = &config.PlanChoice{By: callerKey, Default: one.name}
		} else {
			caller.Limits = []*config.Limit{one.limit}
		}
		if one.hasHistory {
			caller.Plan.HistoryHours = 1
			caller.Plan.HistoryDays = 1
		}
		if one.isMetered {
			domain.Meters[one.name] = one.limit.Meter
		}
		node := &config.Node{Key: sampleKey, Value: one.name, Cost: config.One, Children: []*config.Node{caller}}
		domain.Nodes = append(domain.Nodes, node)
	}
	return &config.Rules{Domains: []*config.Domain{domain}}
}

// features names what a sample tries, in the words of rule files. The first is its algorithm.
func (k kind) features() []string {
	names := []string{config.AlgorithmName(k.algorithm)}
	addIf := func(isUsed bool, name string) {
		if isUsed {
			names = append(names, name)
		}
	}
	addIf(k.inPlan, "plans")
	addIf(k.hasHistory, "history")
	addIf(k.isMetered, "settlements")
	addIf(k.learns, "learn")
	addIf(k.grows, "max_growth")
	addIf(k.isGuarded, "max_acceleration")
	addIf(k.bans, "bans")
	addIf(k.notifies, "notices")
	return names
}

// features names what the samples try between them.
func (s *Samples) features() (names []string) {
	for _, one := range s.list {
		names = append(names, one.features()...)
	}
	return sortedSet(names)
}

func (s *Samples) has(feature string) bool { return slices.Contains(s.features(), feature) }

// algorithmsBySecond names what the samples try on a per-second Redis.
func (s *Samples) algorithmsBySecond() []string {
	names := []string{}
	for _, one := range s.list {
		if one.bySecond && one.algorithm != backend.Estimated {
			names = append(names, config.AlgorithmName(one.algorithm))
		}
	}
	return sortedSet(names)
}

func sortedSet(names []string) []string {
	slices.Sort(names)
	return slices.Compact(names)
}
