package envoygen

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// A builder gathers a Proxy, and every fault on the way.
type builder struct {
	*Proxy
	faults []string
	bodies bodyState
}

// Build works out what Envoy must do. Its error lists every fault.
func Build(rules *config.Rules, options Options) (*Proxy, error) {
	b := &builder{Proxy: &Proxy{Options: options, Least: Oldest}}
	b.checkOptions(rules)
	calls := b.planCalls(rules)
	for i, c := range calls {
		// Each filter that wrote limit headers would add its own set.
		b.addCall(c, i == len(calls)-1 && !options.ServiceSendsHeaders)
	}
	b.addAuthentication()
	b.addSettings(calls)
	b.addBodyFilters()
	slices.SortStableFunc(b.Filters, func(x, y Filter) int { return cmp.Compare(x.Stage, y.Stage) })

	var faults []error
	for _, fault := range b.faults {
		faults = append(faults, errors.New(fault))
	}
	return b.Proxy, errors.Join(faults...)
}

func (b *builder) checkOptions(rules *config.Rules) {
	var domains []string
	for _, domain := range rules.Domains {
		domains = append(domains, domain.Name)
	}
	for _, name := range b.Options.BeforeAuth {
		if !slices.Contains(domains, name) {
			b.faultf("--before-auth: the rules have no domain %q; %s", name, usertext.Hint(name, domains))
		}
	}
	if b.Options.TrustedHops < 0 {
		b.faultf("--trusted-hops must not be negative")
	}
	if b.Options.ServiceTimeout < time.Millisecond || b.Options.UpstreamTimeout < time.Millisecond {
		b.faultf("--service-timeout and --upstream-timeout must each be at least 1ms")
	}
}

// planCalls returns the calls in the order that Envoy makes them.
func (b *builder) planCalls(rules *config.Rules) (calls []*call) {
	for _, domain := range rules.Domains {
		c := planCall(domain)
		if slices.Contains(b.Options.BeforeAuth, domain.Name) {
			c.readStage = ReadEarly
		}
		b.checkCall(c)
		if len(c.descriptors) == 0 {
			b.warnf("domain %q: no request can meet a limit, so Envoy does not ask about it", domain.Name)
			continue
		}
		calls = append(calls, c)
	}
	if len(calls) == 0 {
		b.faultf("the rules have no limit for Envoy to enforce")
	}
	slices.SortStableFunc(calls, func(x, y *call) int { return cmp.Compare(x.readStage, y.readStage) })
	return calls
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
