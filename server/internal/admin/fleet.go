package admin

import (
	"cmp"
	"context"
	"encoding/json"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/server/internal/observe/unmatched"
)

// reportLifetime is how long a replica is taken to be running after its last report.
const reportLifetime = 3*SampleInterval + time.Second

// A fleet is the reports of the replicas that share a Redis and a key prefix.
type fleet struct {
	// reports has this replica's first, and includes those of replicas that have lately stopped.
	reports []report
	// silent are the ids of the replicas that are running, and whose reports are missing.
	silent []string
	// alone says why only this replica is covered, if there may be others.
	alone string
}

// A coverage says which replicas an answer speaks for.
type coverage struct {
	Covered int    `json:"replicas_covered"`
	Silent  int    `json:"replicas_silent"`
	Alone   string `json:"alone,omitempty"`
}

func (r *report) isCurrent() bool { return !r.Stopped && r.age < reportLifetime }

// spansAgo places a report's latest span in this replica's charts. Replicas sample at
// different moments, so a report that is on time counts as the latest span.
func (r *report) spansAgo() int { return int(max(r.age-SampleInterval/2, 0) / SampleInterval) }

// gather does not fail: the console is most needed when Redis is away.
func (r *Reporter) gather(ctx context.Context) fleet {
	f := fleet{reports: []report{r.report(false)}}
	if r.Redis == nil {
		return f
	}
	posted, err := r.Redis.Reports(ctx)
	if err != nil {
		f.alone = err.Error()
		return f
	}
	heard := map[string]bool{r.Redis.Door.Store.ReplicaID(): true}
	for _, id := range slices.Sorted(maps.Keys(posted)) {
		other := report{id: id, age: posted[id].Age}
		if !heard[id] && json.Unmarshal([]byte(posted[id].Text), &other) == nil && other.Version == reportVersion {
			f.reports, heard[id] = append(f.reports, other), other.age < reportLifetime
		}
	}
	// The list may be on a shard that is down, which is no reason to drop the reports.
	running, _ := r.Redis.Door.Store.ReplicaIDs(ctx)
	f.silent = slices.DeleteFunc(running, func(id string) bool { return heard[id] })
	return f
}

func (f *fleet) current() []report {
	return slices.DeleteFunc(slices.Clone(f.reports), func(r report) bool { return !r.isCurrent() })
}

func (f *fleet) coverage() coverage {
	return coverage{Covered: len(f.current()), Silent: len(f.silent), Alone: f.alone}
}

// traffic returns the sum of all calls, and of the busiest rules.
func (f *fleet) traffic(most int) (Traffic, []ruleTraffic) {
	calls, places := newTraffic(samplesKept), map[name]int{}
	var rules []ruleTraffic
	for _, r := range f.reports {
		calls.add(r.Calls, r.spansAgo())
		for _, rule := range r.Rules {
			i, known := places[name{rule.Domain, rule.Rule}]
			if !known {
				i, rules = len(rules), append(rules, ruleTraffic{rule.Domain, rule.Rule, newTraffic(samplesKept)})
				places[name{rule.Domain, rule.Rule}] = i
			}
			rules[i].add(rule.Traffic, r.spansAgo())
		}
	}
	return calls, busiestOf(rules, most)
}

func (f *fleet) throttled(most int) (keys []throttledKey) {
	places := map[string]int{}
	for _, r := range f.reports {
		for _, key := range r.Throttled {
			if i, known := places[key.Bucket]; known {
				keys[i].Denials += key.Denials
			} else {
				places[key.Bucket], keys = len(keys), append(keys, key)
			}
		}
	}
	return mostDenied(keys, most)
}

// unmatched leaves out replicas that stopped with other rules, since new rules clear the list.
func (f *fleet) unmatched() []unmatched.Pattern {
	var patterns []unmatched.Pattern
	for _, r := range f.reports {
		if r.isCurrent() || r.RulesVersion == f.reports[0].RulesVersion {
			patterns = append(patterns, r.Unmatched...)
		}
	}
	return unmatched.Merge(patterns)
}

// rulesAcross counts the versions of the rules in force, and the replicas that refused their latest.
func (f *fleet) rulesAcross() (versions, refusals int) {
	seen := map[string]bool{}
	for _, r := range f.current() {
		if seen[r.RulesVersion] = true; r.RulesError != "" {
			refusals++
		}
	}
	return len(seen), refusals
}

type replicaView struct {
	ID string `json:"id,omitempty"`
	standing
	Reached bool `json:"reached,omitempty"`
	Silent  bool `json:"silent,omitempty"`
}

type replicaList struct {
	Items []replicaView `json:"items"`
	coverage
}

func (a *api) listReplicas(w http.ResponseWriter, r *http.Request) error {
	f := a.Reporter.gather(r.Context())
	list := replicaList{coverage: f.coverage()}
	for i, report := range f.current() {
		list.Items = append(list.Items, replicaView{ID: report.id, standing: report.standing, Reached: i == 0})
	}
	slices.SortFunc(list.Items, func(x, y replicaView) int {
		return cmp.Or(strings.Compare(x.Name, y.Name), x.StartedAt.Compare(y.StartedAt))
	})
	for _, id := range slices.Sorted(slices.Values(f.silent)) {
		list.Items = append(list.Items, replicaView{ID: id, Silent: true})
	}
	return respond(w, list)
}
