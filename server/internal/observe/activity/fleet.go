package activity

import (
	"cmp"
	"context"
	"encoding/json"
	"maps"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/server/internal/observe/unmatched"
)

// A Fleet is the reports of the replicas that share a Redis and a key prefix, as they were
// at one moment. Its sums may be low, since each report lists only its replica's leaders.
type Fleet struct {
	// reports has this replica's first, and includes those of replicas that have lately stopped.
	reports []consoleReport
	// silent are the ids of the replicas that are running, and whose reports are missing.
	silent []string
	// alone says why only this replica is covered, if there may be others.
	alone string
}

// Coverage says which replicas an answer speaks for.
type Coverage struct {
	Covered int    `json:"replicas_covered"`
	Silent  int    `json:"replicas_silent"`
	Alone   string `json:"alone,omitempty"`
}

// A Replica is one that is running. Of a silent one, only the id is known.
type Replica struct {
	ID string `json:"id,omitempty"`
	ReplicaInfo
	// Reached marks the replica that gathered the fleet.
	Reached bool `json:"reached,omitempty"`
	Silent  bool `json:"silent,omitempty"`
}

// Gather reads the other replicas' reports. It does not fail, since the console is most
// needed when Redis is away: the fleet is then this replica alone, and says why.
func (r *Reporter) Gather(ctx context.Context) *Fleet {
	f := &Fleet{reports: []consoleReport{r.ownReport(false)}}
	if r.Redis == nil {
		return f
	}
	stored, err := r.Redis.readAll(ctx)
	if err != nil {
		f.alone = err.Error()
		return f
	}
	ownID := r.Redis.ownID()
	heard := map[string]bool{ownID: true}
	for _, id := range slices.Sorted(maps.Keys(stored)) {
		if id == ownID {
			continue // the report made above is fresher, and has more
		}
		other := consoleReport{id: id, age: stored[id].age}
		if err := json.Unmarshal([]byte(stored[id].text), &other); err != nil || other.Version != reportVersion {
			continue
		}
		f.reports = append(f.reports, other)
		heard[id] = other.age < reportLifetime
	}
	// The list may be on a shard that is down, which is no reason to drop the reports.
	running, _ := r.Redis.runningIDs(ctx)
	f.silent = slices.DeleteFunc(running, func(id string) bool { return heard[id] })
	return f
}

// current returns the reports of the replicas that are running, with this one's first.
func (f *Fleet) current() []consoleReport {
	return slices.DeleteFunc(slices.Clone(f.reports), func(r consoleReport) bool { return !r.isCurrent() })
}

// Coverage counts the running replicas that have reported, and those that have not.
func (f *Fleet) Coverage() Coverage {
	return Coverage{Covered: len(f.current()), Silent: len(f.silent), Alone: f.alone}
}

// Replicas lists those that have reported, by name, and then the silent ones.
func (f *Fleet) Replicas() []Replica {
	var replicas []Replica
	for i, report := range f.current() {
		replicas = append(replicas, Replica{ID: report.id, ReplicaInfo: report.ReplicaInfo, Reached: i == 0})
	}
	slices.SortFunc(replicas, func(x, y Replica) int {
		return cmp.Or(strings.Compare(x.Name, y.Name), x.StartedAt.Compare(y.StartedAt))
	})
	for _, id := range slices.Sorted(slices.Values(f.silent)) {
		replicas = append(replicas, Replica{ID: id, Silent: true})
	}
	return replicas
}

// Traffic returns the sum of all calls, and of the busiest rules.
func (f *Fleet) Traffic(mostRules int) (Traffic, []RuleTraffic) {
	calls := newTraffic(samplesKept)
	var rules []RuleTraffic
	indexes := map[scopedName]int{}
	for _, report := range f.reports {
		calls.add(report.Calls, report.spansAgo())
		for _, rule := range report.Rules {
			name := scopedName{rule.Domain, rule.Rule}
			i, known := indexes[name]
			if !known {
				i = len(rules)
				indexes[name] = i
				rules = append(rules, RuleTraffic{Domain: rule.Domain, Rule: rule.Rule, Traffic: newTraffic(samplesKept)})
			}
			rules[i].add(rule.Traffic, report.spansAgo())
		}
	}
	return calls, busiestOf(rules, mostRules)
}

// Throttled returns the most denied buckets. Each is described as in the first report that
// has it, which is this replica's if it can be, since only that one has every value.
func (f *Fleet) Throttled(most int) []ThrottledBucket {
	var buckets []ThrottledBucket
	indexes := map[string]int{}
	for _, report := range f.reports {
		for _, bucket := range report.Throttled {
			if i, known := indexes[bucket.Bucket]; known {
				buckets[i].Denials += bucket.Denials
				continue
			}
			indexes[bucket.Bucket] = len(buckets)
			buckets = append(buckets, bucket)
		}
	}
	return mostDenied(buckets, most)
}

// Unmatched returns the patterns of the descriptors that met no rule. It leaves out replicas
// that stopped with other rules, since new rules clear the list.
func (f *Fleet) Unmatched() []unmatched.Pattern {
	ownVersion := f.reports[0].RulesVersion
	var patterns []unmatched.Pattern
	for _, report := range f.reports {
		if report.isCurrent() || report.RulesVersion == ownVersion {
			patterns = append(patterns, report.Unmatched...)
		}
	}
	return unmatched.Merge(patterns)
}

// RulesInForce counts the versions of the rules in force, and the replicas that refused their latest.
func (f *Fleet) RulesInForce() (versions, refusals int) {
	seen := map[string]bool{}
	for _, report := range f.current() {
		seen[report.RulesVersion] = true
		if report.RulesError != "" {
			refusals++
		}
	}
	return len(seen), refusals
}
