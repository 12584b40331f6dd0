package envoygen

import (
	"fmt"

	"github.com/spf13/pflag"

	"github.com/tollgate-rls/tollgate/config"
)

// Parts is the Target that writes only what goes into an existing config, under keys that say where.
type Parts struct{}

// AddFlags implements Target.
func (*Parts) AddFlags(*pflag.FlagSet) {}

// Generate implements Target.
func (*Parts) Generate(rules *config.Rules, options Options) (Output, error) {
	p, err := Build(rules, options)
	if err != nil {
		return Output{}, err
	}
	service, err := p.serviceCluster()
	if err != nil {
		return Output{}, err
	}

	var document Map
	addPart := func(key string, fields Map, comment string) {
		if len(fields) > 0 {
			document = append(document, Set(key, fields).Why(comment))
		}
	}
	document = append(document, Set("http_filters", p.placedFilters()).Why(p.Heading()+"\n\nPut these before the router, in this order."))
	addPart("http_connection_manager", p.Manager, "Set these on the connection manager that has those filters.")
	addPart("listener", p.Listener, "Set these on its listener.")
	addPart("virtual_host", p.Host, "Set these on each of its virtual hosts.")
	addPart("route", p.Route, "Set these in the route: of each route.")
	document = append(document, Set("clusters", append(List{service}, p.Clusters...)).Why("Add these to your clusters."))

	if p.ReadsClaims && options.JWT.Keys == "" {
		p.Warnings = append(p.Warnings, fmt.Sprintf(
			"your jwt_authn provider must have payload_in_metadata: %s, or every request will lack its claims", options.JWT.Payload))
	}
	return Output{Documents: []Value{document}, Warnings: p.Warnings}, nil
}

// placedFilters returns the filters, with a comment where the user's own authentication goes.
func (p *Proxy) placedFilters() (filters List) {
	placed := false
	for i, filter := range p.Filters {
		switch {
		case !placed && filter.Stage > Authenticate:
			placed = true
			filter.Comment = "Your own authentication goes here.\n\n" + filter.Comment
		case !placed && i == len(p.Filters)-1:
			filter.Comment += "\nYour own authentication goes after it."
		}
		filters = append(filters, filter.Value())
	}
	return filters
}
