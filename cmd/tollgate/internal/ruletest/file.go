package ruletest

import (
	"errors"
	"math"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// defaultStart begins a year, a month and an ISO week.
var defaultStart = time.Date(2029, time.January, 1, 0, 0, 0, 0, time.UTC)

// A Test is one timeline. It starts with full buckets and no consumers.
type Test struct {
	Name  string
	Where string // its file and line

	start time.Time
	steps []step
}

// A step moves the clock, changes records, or makes calls and checks their answers.
type step interface {
	play(*player) []Failure
}

// Parse reads a file of tests for some rules. Its error has a line for each fault, in
// the form file:line:column: message. Tests that could not fail are faults.
func Parse(file config.File, rules *config.Rules) (tests []*Test, _ error) {
	domains := map[string]*config.Domain{}
	for _, domain := range rules.Domains {
		domains[domain.Name] = domain
	}
	var reader yamlfile.Reader
	for _, document := range reader.Documents(file.Name, file.Data, math.MaxInt) {
		faults := len(reader.Faults)
		items := readMap(document, "a file of tests", "tests").Get("tests").List()
		if len(items) == 0 && len(reader.Faults) == faults {
			document.Faultf("there are no tests here; list them under \"tests\"")
		}
		for _, item := range items {
			r := testReader{file: &reader, domains: domains, groups: map[policy.Key]bool{}, named: map[string]*calls{}}
			if len(rules.Domains) == 1 {
				r.domain = rules.Domains[0]
			}
			tests = append(tests, r.read(item))
		}
	}
	if len(reader.Faults) > 0 {
		return nil, errors.Join(reader.Faults...)
	}
	return tests, nil
}

// A testReader reads one test, and knows what its steps so far have defined.
type testReader struct {
	file    *yamlfile.Reader
	domains map[string]*config.Domain
	domain  *config.Domain // for steps that name none

	groups  map[policy.Key]bool
	named   map[string]*calls
	expects bool
}

func (r *testReader) read(v yamlfile.Value) *Test {
	faults := len(r.file.Faults)
	fields := readMap(v, "a test", "name", "domain", "start", "groups", "consumers", "steps")
	t := &Test{Name: fields.Get("name").Text(), Where: v.Where(), start: readTime(fields.Get("start"), defaultStart)}
	if fields.Get("domain").Present() {
		r.domain = r.readDomain(v, fields)
	}
	if hasRecords(fields) {
		t.steps = append(t.steps, r.readRecords(v, fields))
	}
	for _, item := range fields.Get("steps").List() {
		t.steps = append(t.steps, r.readStep(item))
	}
	switch {
	case len(r.file.Faults) > faults: // what is missing may only be misspelt
	case t.Name == "":
		v.Faultf("a test needs \"name\"")
	case !r.expects:
		v.Faultf("the test %q expects nothing, so it cannot fail; give a call \"allowed\", or another expectation", t.Name)
	}
	return t
}

// readDomain returns nil after a fault. Every call to a mistyped domain would be allowed.
func (r *testReader) readDomain(v yamlfile.Value, fields yamlfile.Fields) *config.Domain {
	if name := fields.Get("domain"); name.Present() {
		return r.domains[readKnown(name, "domain", r.domains)]
	}
	if r.domain == nil {
		v.Faultf("this needs \"domain\", here or in its test, since the rules have %d", len(r.domains))
	}
	return r.domain
}

func (r *testReader) readStep(v yamlfile.Value) step {
	switch fields, _ := v.Map(); {
	case fields.Get("done").Present():
		return r.readDone(v)
	case fields.Get("descriptors").Present():
		return r.readCalls(v)
	case fields.Get("wait").Present():
		return wait{where: v.Where(), length: readDuration(readMap(v, "a step that waits", "wait").Get("wait"))}
	case fields.Get("until").Present():
		return wait{where: v.Where(), until: readTime(readMap(v, "a step that waits", "until").Get("until"), defaultStart)}
	case hasRecords(fields):
		return r.readRecords(v, readMap(v, "a step that sets consumers", "domain", "groups", "consumers"))
	}
	faults := len(r.file.Faults)
	if readMap(v, "a step", append([]string{"wait", "until", "groups", "consumers", "done", "used"}, callKeys...)...); len(r.file.Faults) == faults {
		v.Faultf("a step needs \"descriptors\", \"wait\", \"until\", \"done\", \"consumers\" or \"groups\"")
	}
	return nil
}
