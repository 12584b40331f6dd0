package envoygen

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/tollgate-rls/tollgate/config"
)

// A builder gathers a Proxy, and every fault on the way.
type builder struct {
	*Proxy
	faults []string
	bodies bodyState
}

// A call is what one rate limit filter asks the service: all the descriptors of one domain.
type call struct {
	domain *config.Domain
	// readStage is where the filters go that read its entries.
	readStage Stage
	// meters holds, by name, those that its receipt can settle, with the parts of any that has prices.
	meters []*config.Meter
}

// Build works out what Envoy must do. Its error lists every fault.
func Build(rules *config.Rules, options Options) (*Proxy, error) {
	b := &builder{Proxy: &Proxy{Options: options, Least: Oldest}}
	for _, domain := range rules.Domains {
		b.addDomain(domain)
	}
	b.addBodyFilters()
	slices.SortStableFunc(b.Filters, func(x, y Filter) int { return cmp.Compare(x.Stage, y.Stage) })

	var faults []error
	for _, fault := range b.faults {
		faults = append(faults, errors.New(fault))
	}
	return b.Proxy, errors.Join(faults...)
}

func (b *builder) addFilter(filter Filter) { b.Filters = append(b.Filters, filter) }

// faultf records why there can be no config. A repeat is dropped.
func (b *builder) faultf(format string, args ...any) {
	b.faults = appendNew(b.faults, fmt.Sprintf(format, args...))
}

// warnf records what the user should know of a config. A repeat is dropped.
func (b *builder) warnf(format string, args ...any) {
	b.Warnings = appendNew(b.Warnings, fmt.Sprintf(format, args...))
}

func appendNew[T comparable](list []T, item T) []T {
	if slices.Contains(list, item) {
		return list
	}
	return append(list, item)
}
