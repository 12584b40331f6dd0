package config

import (
	"cmp"
	"errors"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/usertext"
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// RuleOptions are the settings that bear on what rules mean.
type RuleOptions struct {
	// Algorithm is that of limits that name none.
	Algorithm backend.Algorithm
	// Always makes charge: always the default, so that denied calls are charged too.
	Always bool
	// OnStoreError is the policy of limits that name none.
	OnStoreError backend.Policy
	// Overdraws sets Limit.Overdraws on limits that do not say how they charge.
	Overdraws bool

	// MergeDomains lets several documents add to one domain, which is otherwise a fault.
	MergeDomains bool
	// RatelimitSyntax reads files as envoyproxy/ratelimit does: the first
	// document only, the last of a repeated key, and an empty directory.
	// It also matches a key and value as the one string key_value.
	RatelimitSyntax bool
	// RatelimitSiblings makes a path such as config stand also for what is beside it and
	// starts with its name and a dot, such as config.yaml or config.d. If there are any of
	// those, the path itself need not exist.
	RatelimitSiblings bool
	// CalendarMonths gives monthly fixed windows the UTC calendar by default.
	CalendarMonths bool
	// SyncInterval is how often replicas share estimated counts. If it is 0,
	// SyncIntervalFor chooses one from the rules.
	SyncInterval time.Duration

	// Budget, if set, paces a load and can refuse it for want of memory.
	Budget yamlfile.Budget
}

// A File is the name and content of a rule file.
type File struct {
	Name string
	Data []byte
}

// Parse reads rule files. Its error has a line for each fault, in the form
// file:line:column: message.
func Parse(files []File, options RuleOptions) (*Rules, error) {
	p := newParser(options)
	mostDocuments := math.MaxInt
	if options.RatelimitSyntax {
		mostDocuments = 1
	}
	var documents []yamlfile.Value
	for _, file := range files {
		documents = append(documents, p.reader.Documents(file.Name, file.Data, mostDocuments)...)
	}
	return p.parse(withoutTests(documents))
}

// withoutTests lets the files of tollgate test sit among the rules. They are known by
// their content, since a name could be that of a rule file whose limits would then lapse.
func withoutTests(documents []yamlfile.Value) []yamlfile.Value {
	rules := slices.DeleteFunc(slices.Clone(documents), func(document yamlfile.Value) bool {
		fields, _ := document.Map()
		return len(fields) == 1 && fields.Get("tests").Present()
	})
	if len(rules) == 0 && len(documents) > 0 {
		documents[0].Faultf("there are only tests here, and no rules; run them with tollgate test --rules PATH FILE")
	}
	return rules
}

// A parser turns the documents of one load into Rules.
//
// Nothing that reads a part of the rules returns an error. It reports a fault at the value,
// and goes on with a harmless substitute, so that one load finds every fault. What is built
// after a fault may be nonsense, and is thrown away.
type parser struct {
	RuleOptions
	reader yamlfile.Reader
	// scopes holds each domain by its name.
	scopes map[string]*scope
	// recentLimits holds lists of one limit, for later nodes to share.
	recentLimits map[limitSummary][]*Limit
	// zones holds the time zones by name, so that each is loaded once.
	zones map[string]*time.Location
	// indexedLimits counts the limits that are not shared, each of which the index compiles.
	indexedLimits int
}

// A scope is a domain being read, from one document or several merged.
type scope struct {
	*parser
	*Domain
	// declaration is the value of "domain" in the first document.
	declaration yamlfile.Value
	documents   []yamlfile.Fields
	review      review
	priceLists  []priceList
}

func newParser(options RuleOptions) *parser {
	return &parser{
		RuleOptions: options,
		reader: yamlfile.Reader{
			Lenient:  options.RatelimitSyntax,
			Spending: yamlfile.Spending{Budget: options.Budget},
		},
		scopes:       map[string]*scope{},
		recentLimits: map[limitSummary][]*Limit{},
		zones:        map[string]*time.Location{},
	}
}

func (p *parser) parse(documents []yamlfile.Value) (*Rules, error) {
	// The rules are no field of the parser, which they would then keep alive.
	rules := new(Rules)

	// Every document is declared before any is read, since one may use a meter or a plan
	// that a later document of its domain defines.
	var scopes []*scope
	for _, document := range documents {
		if s := p.declare(document); s != nil {
			scopes = append(scopes, s)
			rules.Domains = append(rules.Domains, s.Domain)
		}
	}
	for _, s := range scopes {
		s.read()
	}

	if p.reader.Err != nil {
		// The budget has refused, and any faults may come only of having stopped.
		return nil, p.reader.Err
	}
	if faults := p.reader.Faults; len(faults) > 0 {
		slices.SortStableFunc(faults, byPosition)
		return nil, errors.Join(faults...)
	}
	rules.Warnings = p.reader.Warnings

	// Building the index cannot be refused, so its memory is asked for here. The YAML is
	// let go first, since the index can have that room.
	p.reader.Forget()
	if !p.reader.Spend(p.indexCost(rules)) {
		return nil, p.reader.Err
	}
	return rules, nil
}

func byPosition(a, b error) int {
	x, _ := errors.AsType[yamlfile.Fault](a)
	y, _ := errors.AsType[yamlfile.Fault](b)
	return cmp.Or(cmp.Compare(x.File, y.File), cmp.Compare(x.Line, y.Line), cmp.Compare(x.Column, y.Column))
}

// declare files a document under its domain, and returns the scope if it is new.
func (p *parser) declare(document yamlfile.Value) *scope {
	// A manifest is a common mistake, which deserves better than a list of unknown keys.
	top, _ := document.Map()
	if top.Get("apiVersion").Present() && top.Get("kind").Present() {
		document.Faultf("this is a Kubernetes %s, not a rule file; "+
			"pass the text under a ConfigMap's \"data\", or the directory it is mounted on",
			top.Get("kind").Text())
		return nil
	}

	fields, ok := domainSection.read(document)
	if !ok {
		return nil
	}
	name := domainSection.require(document, fields, "domain")
	if s := p.scopes[name.Text()]; s != nil {
		if p.MergeDomains {
			s.documents = append(s.documents, fields)
		} else {
			name.Faultf("domain %q is also defined at %s; keep one, or turn on --merge-domains", s.Name, s.declaration.Where())
		}
		return nil
	}

	s := &scope{
		parser: p,
		Domain: &Domain{
			Name:    name.Text(),
			Entries: map[string]*Entry{},
			Meters:  map[string]*Meter{},
			Plans:   map[string][]*Limit{},
		},
		declaration: name,
		documents:   []yamlfile.Fields{fields},
		review:      review{ratelimitSyntax: p.RatelimitSyntax},
	}
	// A document without a name is still read for its other faults, but it is no repeat
	// of another without one.
	if s.Name != "" {
		p.scopes[s.Name] = s
	}
	return s
}

// read takes meters, plans and then descriptors, since each may name the ones before.
func (s *scope) read() {
	readDefinitions(s.documents, "entries", s.Entries, readEntry)
	readDefinitions(s.documents, "meters", s.Meters, s.readMeter)
	s.readPrices()
	readDefinitions(s.documents, "plans", s.Plans, s.readPlan)
	var nodes []yamlfile.Value
	for _, document := range s.documents {
		nodes = append(nodes, document.Get("descriptors").List()...)
	}
	s.Nodes = s.readNodes(nodes, nil)
	s.review.reviewDomain(s.Domain, s.declaration)
}

// readDefinitions reads the map under one key of each document, such as "meters".
func readDefinitions[T any](documents []yamlfile.Fields, key string, into map[string]T, read func(yamlfile.Value) T) {
	for _, document := range documents {
		definitions, _ := document.Get(key).Map()
		for _, definition := range definitions {
			name := readName(definition.Key)
			if _, taken := into[name]; taken || name == "" {
				definition.Key.Faultf("%s need distinct names that are not empty, unlike %q", key, name)
			}
			into[name] = read(definition.Value)
		}
	}
}

// lookUp returns what a value names among the domain's meters or plans. It returns nil if
// the value is absent, or if it reports the name as unknown.
func lookUp[T any](v yamlfile.Value, kind string, defined map[string]T) T {
	name := v.Text()
	found, ok := defined[name]
	if !ok && v.IsScalar() {
		v.Faultf("unknown %s %.60q; %s", kind, name, usertext.Hint(name, slices.Sorted(maps.Keys(defined))))
	}
	return found
}

func (s *scope) readPlan(v yamlfile.Value) []*Limit {
	items := v.List()
	limits := s.readLimits(items)
	s.indexedLimits += len(limits)
	s.review.reviewPlan(v.Name(), limits, items)
	for i, limit := range limits {
		if limit.Name == "" && !limit.Unlimited {
			items[i].Faultf("a plan's limit needs \"name\", which ties it to the same limit in other plans")
		}
	}
	return limits
}
