package envoygen

import "github.com/tollgate-rls/tollgate/config"

// addDomain adds the rate limit filter of a domain.
func (b *builder) addDomain(domain *config.Domain) {
	c := &call{domain: domain, readStage: Read}
	b.addFilter(Filter{
		Name:  "envoy.filters.http.ratelimit",
		Stage: Limit,
		Config: Typed("envoy.extensions.filters.http.ratelimit.v3.RateLimit",
			Set("domain", Text(domain.Name)),
			Set("rate_limits", b.settlingDescriptors(c)),
		),
	})
}
