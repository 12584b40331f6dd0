package ruletest

import (
	"errors"
	"math"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// defaultStart is when a test starts unless it says. It begins a year, a month and an ISO
// week, so calendar limits in UTC all have their whole period ahead.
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
	// play returns nil if the step went as expected.
	play(*player) []Failure
}

// Parse reads a file of tests for some rules. Its error has a line for each fault, in
// the form file:line:column: message. Tests that could not fail are faults.
func Parse(file config.File, rules *config.Rules) ([]*Test, error) {
	domains := map[string]*config.Domain{}
	for _, domain := range rules.Domains {
		domains[domain.Name] = domain
	}
	// If the rules have only one domain, a test need not name it.
	var onlyDomain *config.Domain
	if len(rules.Domains) == 1 {
		onlyDomain = rules.Domains[0]
	}

	var reader yamlfile.Reader
	var tests []*Test
	for _, document := range reader.Documents(file.Name, file.Data, math.MaxInt) {
		for _, item := range readTestList(&reader, document) {
			r := testReader{
				file:          &reader,
				domains:       domains,
				defaultDomain: onlyDomain,
				groups:        map[policy.Key]bool{},
				stepsByID:     map[string]*callStep{},
			}
			tests = append(tests, r.read(item))
		}
	}
	if len(reader.Faults) > 0 {
		return nil, errors.Join(reader.Faults...)
	}
	return tests, nil
}

// readTestList returns the tests of one document, which must have some.
func readTestList(reader *yamlfile.Reader, document yamlfile.Value) []yamlfile.Value {
	faultsBefore := len(reader.Faults)
	items := readMap(document, "a file of tests", "tests").Get("tests").List()
	// Another fault would say better why none were found.
	if len(items) == 0 && len(reader.Faults) == faultsBefore {
		document.Faultf("there are no tests here; list them under \"tests\"")
	}
	return items
}

// A testReader reads one test, and knows what its steps so far have defined.
type testReader struct {
	file    *yamlfile.Reader
	domains map[string]*config.Domain
	// defaultDomain is for steps that name none. It is nil if each must.
	defaultDomain *config.Domain

	// groups are those that a consumer may be put in.
	groups map[policy.Key]bool
	// stepsByID are those whose receipts a later step may return.
	stepsByID        map[string]*callStep
	expectsSomething bool
}

func (r *testReader) read(v yamlfile.Value) *Test {
	faultsBefore := len(r.file.Faults)
	fields := readMap(v, "a test", "name", "domain", "start", "groups", "consumers", "steps")
	t := &Test{
		Name:  fields.Get("name").Text(),
		Where: v.Where(),
		start: readTime(fields.Get("start"), defaultStart),
	}
	if fields.Get("domain").Present() {
		r.defaultDomain = r.readDomain(v, fields)
	}
	// The test's own consumers and groups are written by a step before all the others.
	if hasRecords(fields) {
		t.steps = append(t.steps, r.readRecordStep(v, fields))
	}
	for _, item := range fields.Get("steps").List() {
		t.steps = append(t.steps, r.readStep(item))
	}

	// After another fault, a name or an expectation that is missing may only be misspelt.
	if len(r.file.Faults) > faultsBefore {
		return t
	}
	if t.Name == "" {
		v.Faultf("a test needs \"name\"")
	} else if !r.expectsSomething {
		v.Faultf("the test %q expects nothing, so it cannot fail; give a call \"allowed\", or another expectation", t.Name)
	}
	return t
}

// readDomain returns the domain of a test or a step, or nil after a fault. An unknown domain
// must be a fault, since the replica would simply allow every call to it.
func (r *testReader) readDomain(v yamlfile.Value, fields yamlfile.Fields) *config.Domain {
	if given := fields.Get("domain"); given.Present() {
		name := readKnown(given, "domain", r.domains)
		return r.domains[name]
	}
	if r.defaultDomain == nil {
		v.Faultf("this needs \"domain\", here or in its test, since the rules have %d", len(r.domains))
	}
	return r.defaultDomain
}

// readStep tells the kind of a step by its keys. It returns nil after a fault.
func (r *testReader) readStep(v yamlfile.Value) step {
	fields, _ := v.Map()
	switch {
	case fields.Get("done").Present():
		// This comes first because such a step may have descriptors too.
		return r.readDoneStep(v)
	case fields.Get("descriptors").Present():
		return r.readCallStep(v)
	case fields.Get("wait").Present():
		length := readMap(v, "a step that waits", "wait").Get("wait")
		return waitStep{where: v.Where(), length: readDuration(length)}
	case fields.Get("until").Present():
		until := readMap(v, "a step that waits", "until").Get("until")
		return waitStep{where: v.Where(), until: readTime(until, defaultStart)}
	case hasRecords(fields):
		checked := readMap(v, "a step that sets consumers", "domain", "groups", "consumers")
		return r.readRecordStep(v, checked)
	}

	// The key that gives the kind may be misspelt, and a hint at that is of more use than
	// the list of kinds. So the step is first checked against the keys of them all.
	faultsBefore := len(r.file.Faults)
	allKeys := append([]string{"wait", "until", "groups", "consumers", "done", "used"}, callKeys...)
	readMap(v, "a step", allKeys...)
	if len(r.file.Faults) == faultsBefore {
		v.Faultf("a step needs \"descriptors\", \"wait\", \"until\", \"done\", \"consumers\" or \"groups\"")
	}
	return nil
}
