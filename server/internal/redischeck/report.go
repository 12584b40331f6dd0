// Package redischeck finds out whether a Redis can serve a rule set, by trying it.
//
// It has no list of what Tollgate needs. Each kind of limit in the rules becomes a small
// sample (samples.go), and a real replica decides calls to those samples (trial.go). A hook on
// its connections keeps every key under a scratch name, and notes what fails (scratch.go).
// What trying cannot show, such as the eviction policy, is asked of the servers (inspect.go).
//
// What Redis will not tell is reported as unknown, and never as fine.
package redischeck

import (
	"fmt"
	"slices"
)

// A Level says how much a finding matters.
type Level string

// The levels of findings.
const (
	// Fault is for what makes limits or bills wrong.
	Fault Level = "fault"
	// Warning is for what works, at a cost or a risk.
	Warning Level = "warning"
	// Unknown is for what could not be learnt.
	Unknown Level = "unknown"
)

// unknown stands in for a fact that Redis does not give.
const unknown = "unknown"

// A Report is what was learnt of one Redis.
type Report struct {
	// Name is "Redis" or "per-second Redis".
	Name     string   `json:"name"`
	Topology string   `json:"topology"`
	Servers  []Server `json:"servers"`
	// Tried names the features that were tried, whether or not they worked.
	Tried    []string  `json:"tried"`
	Findings []Finding `json:"-"`
}

// A Server is a master of a cluster, or else whatever answers at the URL.
type Server struct {
	Address     string `json:"address"`
	Version     string `json:"version"`
	Eviction    string `json:"eviction"`
	Persistence string `json:"persistence"`
	// RoundTripMs is the median of a few round trips, in milliseconds.
	RoundTripMs float64 `json:"round_trip_ms"`
}

// A Finding is something that the operator should know, and what to do about it.
type Finding struct {
	Level   Level
	Message string
	Fix     string
}

// add leaves out a repeat, since the servers of a cluster mostly share their faults.
func (r *Report) add(level Level, fix, format string, args ...any) {
	finding := Finding{Level: level, Message: fmt.Sprintf(format, args...), Fix: fix}
	if !slices.Contains(r.Findings, finding) {
		r.Findings = append(r.Findings, finding)
	}
}

func (r *Report) hasFault() bool {
	return slices.ContainsFunc(r.Findings, func(f Finding) bool { return f.Level == Fault })
}
