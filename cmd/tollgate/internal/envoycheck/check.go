// Package envoycheck finds where an Envoy config and a rule set do not fit together.
//
// It works in three steps. It reads the files into chains of filters with their routes (read.go,
// patches.go). It works out the calls that Envoy would make for each route (calls.go). Then it
// holds those calls to the rules (warn_*.go).
//
// A warning must be true. So whatever the files leave open, such as a header's value or an action
// of a kind that we do not know, is taken to be whatever would work. Where that leaves something
// unchecked, the report has a note.
package envoycheck

import (
	"cmp"
	"maps"
	"slices"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// Options say how the rules were loaded, and which Envoy runs the config.
type Options struct {
	// RulePaths are read again to find the line of a rule, if a warning needs it.
	RulePaths []string
	config.RuleOptions
	// Version is zero if it is not given. A config_dump's own is then used.
	Version Version
}

// A Report is what a check found, in the order of the files.
type Report struct {
	// Warnings are what cannot work.
	Warnings []yamlfile.Fault
	// Notes are what could not be checked, or works only on a condition.
	Notes []yamlfile.Fault
}

// Check holds some files, which together configure Envoy, to the rules. It fails for a file that
// it cannot read, or that has no part of an Envoy config.
func Check(rules *config.Rules, files []config.File, options Options) (Report, error) {
	envoy, err := read(files)
	if err != nil {
		return Report{}, err
	}
	c := &checker{
		envoy:    envoy,
		version:  cmp.Or(options.Version, envoy.version),
		domains:  map[string]*domain{},
		places:   &rulePlaces{paths: options.RulePaths},
		warnings: findings{},
		notes:    findings{},
	}
	for _, source := range rules.Domains {
		c.domains[source.Name] = newDomain(source, options.RuleOptions)
	}

	c.sortCalls(envoy.calls())
	c.warnOfMisnamedOverrides()
	c.warnOfUnmatchedDescriptors()
	c.warnOfUnreachedRules()
	c.warnOfMissingKeys()
	c.warnOfAmounts()
	c.warnOfReceipts()
	c.warnOfTimeouts()
	return Report{Warnings: c.warnings.sorted(), Notes: c.notes.sorted()}, nil
}

// A checker holds one check's inputs and findings.
type checker struct {
	envoy   *envoyConfig
	version Version
	domains map[string]*domain
	places  *rulePlaces

	// ours are the calls to the rules' domains. others are all the rest.
	ours, others    []*call
	warnings, notes findings
}

// findings is a set, since many routes can lead to one mistake.
type findings map[yamlfile.Fault]bool

func (f findings) add(at part, format string, args ...any) { f[at.Remark(format, args...)] = true }

func (f findings) sorted() []yamlfile.Fault {
	return slices.SortedFunc(maps.Keys(f), func(a, b yamlfile.Fault) int {
		return cmp.Or(
			cmp.Compare(a.File, b.File),
			cmp.Compare(a.Line, b.Line),
			cmp.Compare(a.Column, b.Column),
			cmp.Compare(a.Message, b.Message))
	})
}
