package envoygen

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/tollgate-rls/tollgate/config"
)

const (
	// gatewayService is the rate limit service that Envoy Gateway deploys.
	gatewayService = "envoy-ratelimit.envoy-gateway-system.svc.cluster.local:8081"
	// gatewayCA is where each of its proxies has the authority that signed that service's certificate.
	gatewayCA = "/certs/ca.crt"
	// gatewayIdleTimeout is Envoy's default, after which it ends a request that is still held.
	gatewayIdleTimeout = 5 * time.Minute
)

// portNameForm is how Envoy Gateway names an Envoy listener under its flag XDSNameSchemeV2.
var portNameForm = regexp.MustCompile(`^(tcp|udp)-\d+$`)

// Gateway is the Target that writes Envoy Gateway's resources. A BackendTrafficPolicy cannot
// name a domain or send back a receipt, so the filters go in by an EnvoyPatchPolicy.
type Gateway struct {
	flags *pflag.FlagSet
	// target is NAMESPACE/NAME.
	target    string
	listeners []string
}

// AddFlags implements Target.
func (g *Gateway) AddFlags(flags *pflag.FlagSet) {
	g.flags = flags
	flags.StringVar(&g.target, "gateway", "default/eg", "for envoy-gateway: the Gateway, as `NAMESPACE/NAME`")
	flags.StringSliceVar(&g.listeners, "gateway-listener", []string{"http"}, "for envoy-gateway: the `names` of its listeners, the first of each port")
}

// Generate implements Target.
func (g *Gateway) Generate(rules *config.Rules, options Options) (Output, error) {
	if !g.flags.Changed("service") {
		options.Service = gatewayService
	}
	if err := g.checkFlags(); err != nil {
		return Output{}, err
	}
	proxy, err := Build(rules, options)
	if err != nil {
		return Output{}, err
	}
	// Under a wrong key every token would lack its claims, and all users would share one bucket.
	if proxy.ReadsClaims && !g.flags.Changed("jwt-payload") {
		return Output{}, errors.New("the rules read a JWT's claims, so give --jwt-payload the name of the provider in your SecurityPolicy")
	}

	cluster, err := clusterPatch(proxy)
	if err != nil {
		return Output{}, err
	}
	patches := List{cluster}
	for _, listener := range g.envoyListeners() {
		patches = append(patches, listenerPatches(proxy, listener)...)
	}
	policy := g.resource("EnvoyPatchPolicy", Map{
		Set("targetRef", g.reference()),
		Set("type", Text("JSONPatch")),
		Set("jsonPatches", patches),
	})
	heading := proxy.Heading() + "\nEnvoy Gateway applies it only with extensionApis.enableEnvoyPatchPolicy."
	output := Output{Documents: []Value{Noted{heading, policy}}, Warnings: proxy.Warnings}

	if proxy.ReadsAddress && options.TrustedHops > 0 {
		output.Documents = append(output.Documents, g.hopsPolicy(options.TrustedHops))
		output.Warnings = append(output.Warnings,
			"a listener obeys one ClientTrafficPolicy: if yours has one, move clientIPDetection into it")
	}
	if wait := longestWaitOf(proxy); wait >= gatewayIdleTimeout {
		output.Warnings = append(output.Warnings, fmt.Sprintf(
			"the rules can hold a request for %s: set a ClientTrafficPolicy's timeout.http.streamIdleTimeout above that", wait))
	}
	return output, nil
}

// longestWaitOf is how long the limits can hold a request, which is what the idle timeout allows
// beyond the API's silence.
func longestWaitOf(proxy *Proxy) time.Duration {
	idle, _ := proxy.Manager.Get("stream_idle_timeout").(Duration)
	return time.Duration(idle) - proxy.Options.UpstreamTimeout
}

func (g *Gateway) checkFlags() error {
	namespace, name, ok := strings.Cut(g.target, "/")
	if !ok {
		return fmt.Errorf("--gateway: expected NAMESPACE/NAME, such as default/eg, and not %q", g.target)
	}
	faults := []error{checkName("--gateway", namespace), checkName("--gateway", name)}
	if len(g.listeners) == 0 {
		faults = append(faults, errors.New("--gateway-listener needs the name of a listener"))
	}
	for _, listener := range g.listeners {
		faults = append(faults, checkName("--gateway-listener", listener))
	}
	faults = append(faults, refuseFlags(g.flags, "envoy-gateway", "verify tokens with a SecurityPolicy, and name its provider with --jwt-payload"))
	return errors.Join(faults...)
}

// envoyListeners returns what Envoy calls the listeners. None is repeated, or it would be charged twice.
func (g *Gateway) envoyListeners() []string {
	var names []string
	for _, name := range g.listeners {
		if !portNameForm.MatchString(name) {
			name = g.target + "/" + name
		}
		names = appendNew(names, name)
	}
	return names
}

// hopsPolicy leaves the client's address to Envoy Gateway. A patch would not do: Envoy refuses
// a listener that has xff_num_trusted_hops beside what any clientIPDetection makes.
func (g *Gateway) hopsPolicy(hops int) Value {
	return Noted{"The proxies before the gateway.", g.resource("ClientTrafficPolicy", Map{
		Set("targetRefs", List{g.reference()}),
		Set("clientIPDetection", Map{Set("xForwardedFor", Map{Set("numTrustedHops", Int(hops))})}),
	})}
}

func (g *Gateway) resource(kind string, spec Map) Map {
	namespace, name, _ := strings.Cut(g.target, "/")
	return Map{
		Set("apiVersion", Text("gateway.envoyproxy.io/v1alpha1")),
		Set("kind", Text(kind)),
		Set("metadata", Map{Set("name", Text(resourceName(name))), Set("namespace", Text(namespace))}),
		Set("spec", spec),
	}
}

func (g *Gateway) reference() Map {
	_, name, _ := strings.Cut(g.target, "/")
	return Map{Set("group", Text("gateway.networking.k8s.io")), Set("kind", Text("Gateway")), Set("name", Text(name))}
}
