// Package config reads settings, and turns rule files and xDS into one rule model.
package config

import (
	"iter"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"time"

	"google.golang.org/protobuf/types/known/structpb"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/bans"
)

// Rules is a valid rule set. Nothing changes it once it is loaded.
type Rules struct {
	Domains []*Domain
	// Warnings are things that load, as they do in envoyproxy/ratelimit, but
	// are unlikely to do what was meant.
	Warnings []error
}

// A Domain is the rules for calls that name it.
type Domain struct {
	Name   string
	Meters map[string]*Meter
	Plans  map[string][]*Limit
	Nodes  []*Node
}

// Limits yields every limit of the domain's plans and nodes.
func (d *Domain) Limits() iter.Seq[*Limit] {
	return func(yield func(*Limit) bool) {
		for _, plan := range d.Plans {
			if !yieldEach(plan, yield) {
				return
			}
		}
		for levels := [][]*Node{d.Nodes}; len(levels) > 0; levels = levels[1:] {
			for _, node := range levels[0] {
				if !yieldEach(node.Limits, yield) {
					return
				}
				if node.Children != nil {
					levels = append(levels, node.Children)
				}
			}
		}
	}
}

func yieldEach(limits []*Limit, yield func(*Limit) bool) bool {
	return !slices.ContainsFunc(limits, func(l *Limit) bool { return !yield(l) })
}

// A Node matches one entry of a descriptor. At most one of Value, Regex and
// Networks is set; with none it matches any value.
type Node struct {
	Key      string
	Value    string
	Regex    *Regex
	Networks []netip.Prefix

	Cost   Amount
	Limits []*Limit
	Plan   *PlanChoice

	Shadow, Quota, ShareThreshold bool
	DetailedMetric, ValueToMetric bool
	Metadata                      *structpb.Struct

	Children []*Node
}

// A Regex must match a whole value.
type Regex struct {
	*regexp.Regexp
	Source string
}

// A PlanChoice applies the plan of the consumer that the entry By names.
type PlanChoice struct {
	By      string
	Default string // for consumers without a plan; none if empty
	// HistoryHours and HistoryDays are how long usage is kept, by the hour and by the
	// day. They are zero if it is not.
	HistoryHours, HistoryDays int
}

// A Limit is an amount in a period, and how it is enforced.
type Limit struct {
	Name      string
	Replaces  []string
	Unlimited bool
	Hidden    bool // kept out of headers, and the statuses that Envoy makes them of

	Amount     Amount
	Unit       Unit
	Multiplier uint32

	Algorithm backend.Algorithm
	Burst     Amount
	Initial   Amount
	Stepped   bool // refill: interval
	Zone      *time.Location

	Per    []string
	Always bool // charge: always
	// Overdraws charges a denied call to this limit if it is the one that is over. It is
	// only for envoyproxy/ratelimit's counters.
	Overdraws      bool
	Capacity       int64
	RandomRounding bool
	OnStoreError   backend.Policy

	Meter           *Meter
	MaxWeight       Amount // none if zero
	MaxGrowth       *Growth
	MaxAcceleration float64 // in calls a second, each second
	// AccelerationRate is the most that one AccelerationUnit may be offered beyond the last.
	AccelerationRate Amount // none if zero
	AccelerationUnit Unit
	OnExceeded       Response

	// Lease is set for a limit on requests in flight, which has no Unit.
	Lease time.Duration
}

// MaxPeriod is the longest period of a limit.
const MaxPeriod = 10 * 365 * 24 * time.Hour

// Period returns the nominal length of the limit's period, or its lease.
func (l *Limit) Period() time.Duration {
	return l.Unit.Duration()*time.Duration(l.Multiplier) + l.Lease
}

// PeriodName returns the period in words, such as "day" or "15 minutes", or "in flight".
func (l *Limit) PeriodName() string {
	if l.Lease > 0 {
		return "in flight"
	}
	if l.Multiplier == 1 {
		return l.Unit.String()
	}
	return strconv.FormatUint(uint64(l.Multiplier), 10) + " " + l.Unit.String() + "s"
}

// Growth trips when the mean settled weight in a Window is Factor times that
// of the window before.
type Growth struct {
	Factor float64
	Window time.Duration
}

// A Response is what happens to a call that exceeds a limit.
type Response struct {
	Action   Action
	Body     string
	Headers  []Header
	Class    string
	MaxDelay time.Duration
	Notify   bool
	// Shadow counts and reports a denial without enforcing it.
	Shadow bool
	Ban    *bans.Policy // or nil
}

// A Header is an HTTP header.
type Header struct{ Name, Value string }

// An Action is the kind of a Response. Stricter ones are lower.
type Action uint8

// The actions of on_exceeded.
const (
	Deny Action = iota
	Delay
	Degrade
	Flag
)

func (a Action) String() string { return actionNames[a] }

// A Meter is a currency, and says what a call weighs in it.
type Meter struct {
	Name    string
	Default Amount
	// Skip leaves the meter's limits out of calls that no weight matches. Default
	// is then only for a formula that fails, which must not lift a limit.
	Skip    bool
	Weights []Weight
	LearnBy []string // the entry keys that make a kind of call; nil unless it learns
}

// A Weight applies to calls that hold an entry for each of Match.
type Weight struct {
	Match   []Condition
	Amount  Amount
	Formula *Formula // used in place of Amount, if set
	Skip    bool     // the meter's limits do not apply
}

// A Condition is an entry key and a value, which may hold *.
type Condition struct{ Key, Pattern string }

// A Unit of time, numbered as in Envoy's messages.
type Unit uint8

// Months are 30 days and years 365, unless a calendar says otherwise.
const (
	Second Unit = iota + 1
	Minute
	Hour
	Day
	Month
	Year
	Week
)

// Duration returns the unit's length, or 0 if it is not a unit.
func (u Unit) Duration() time.Duration {
	const day = 24 * time.Hour
	if u > Week {
		return 0
	}
	return [...]time.Duration{0, time.Second, time.Minute, time.Hour, day, 30 * day, 365 * day, 7 * day}[u]
}

func (u Unit) String() string { return unitNames[u] }

// AlgorithmName returns what rule files call an algorithm.
func AlgorithmName(a backend.Algorithm) string {
	switch a {
	case backend.Estimated:
		return "estimated"
	case backend.Concurrent:
		return "concurrent"
	default:
		return algorithmNames[a]
	}
}

// The words for each choice, by its value.
var (
	unitNames        = []string{"", "second", "minute", "hour", "day", "month", "year", "week"}
	actionNames      = []string{"deny", "delay", "degrade", "flag"}
	algorithmNames   = []string{"token_bucket", "leaky_bucket", "fixed_window", "sliding_window", "sliding_log"}
	policyNames      = []string{"local", "allow", "deny", "error"}
	chargeNames      = []string{"admitted", "always"}
	roundingNames    = []string{"down", "random"}
	refillNames      = []string{"greedy", "interval"}
	consistencyNames = []string{"exact", "estimated"}
)
