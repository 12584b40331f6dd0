package envoygen

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/pflag"

	"github.com/tollgate-rls/tollgate/config"
)

const upstreamCluster = "upstream"

// Bootstrap is the Target that writes a whole config. It has no admin port.
type Bootstrap struct{}

// AddFlags implements Target.
func (*Bootstrap) AddFlags(*pflag.FlagSet) {}

// Generate implements Target.
func (*Bootstrap) Generate(rules *config.Rules, options Options) (Output, error) {
	p, err := Build(rules, options)
	if err != nil {
		return Output{}, err
	}
	if p.ReadsClaims && options.JWT.Keys == "" {
		return Output{}, errors.New("the rules read a jwt_claim, which must come from a verified token. " +
			"Add --jwks FILE_OR_URL --jwt-issuer ISSUER --jwt-audience AUDIENCE")
	}
	listener, err := p.wholeListener()
	if err != nil {
		return Output{}, err
	}
	service, err := p.serviceCluster()
	if err != nil {
		return Output{}, err
	}
	upstream, err := newCluster(upstreamCluster, options.Upstream)
	if err != nil {
		return Output{}, fmt.Errorf("--upstream: %w", err)
	}

	resources := Map{Set("listeners", List{listener}), Set("clusters", append(List{service, upstream}, p.Clusters...))}
	document := Map{Set("static_resources", resources).Why(p.Heading())}
	return Output{Documents: []Value{document}, Warnings: p.Warnings}, nil
}

func (p *Proxy) wholeListener() (Map, error) {
	e, err := parseEndpoint(p.Options.Listen, "0.0.0.0")
	if err != nil {
		return nil, fmt.Errorf("--listen: %w", err)
	}
	if e.host == "localhost" {
		e.host = "127.0.0.1"
	}
	if e.isName() {
		return nil, fmt.Errorf("--listen: Envoy listens on an IP address, and %q is a name", e.host)
	}
	address := e.address()
	if e.host == "::" {
		address = e.address(Set("ipv4_compat", Bool(true)))
	}
	manager := Map{Set("name", Text("envoy.filters.network.http_connection_manager")), Set("typed_config", p.wholeManager())}
	chains := Set("filter_chains", List{Map{Set("filters", List{manager})}})
	return slices.Concat(Map{Set("address", address)}, p.Listener, Map{chains}), nil
}

func (p *Proxy) wholeManager() Map {
	var filters List
	for _, filter := range p.Filters {
		filters = append(filters, filter.Value())
	}
	router := Filter{Name: "envoy.filters.http.router", Config: Typed("envoy.extensions.filters.http.router.v3.Router")}

	route := Map{Set("match", everyPath()), Set("route", append(Map{Set("cluster", Text(upstreamCluster))}, p.Route...))}
	host := slices.Concat(Map{Set("name", Text("all")), Set("domains", Texts("*"))}, p.Host, Map{Set("routes", List{route})})
	return slices.Concat(
		Typed("envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager", Set("stat_prefix", Text("ingress"))),
		p.Manager,
		Map{
			Set("http_filters", append(filters, router.Value())),
			Set("route_config", Map{Set("virtual_hosts", List{host})}),
		},
	)
}
