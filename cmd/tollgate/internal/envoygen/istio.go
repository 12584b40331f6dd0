package envoygen

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/tollgate-rls/tollgate/config"
)

const (
	// istioService is the Service of examples/kubernetes, in the default namespace.
	istioService = "tollgate.default.svc.cluster.local:8081"
	// istioPayload is where a RequestAuthentication leaves the claims, whoever issued the token.
	istioPayload = "payload"
)

// Istio is the Target that writes an EnvoyFilter. It adds no cluster: the mesh's own has
// mutual TLS, every replica's address, and no circuit breaker for held calls to trip.
type Istio struct {
	flags     *pflag.FlagSet
	namespace string
	labels    map[string]string
	port      uint16
	sidecar   bool
}

// AddFlags implements Target.
func (i *Istio) AddFlags(flags *pflag.FlagSet) {
	i.flags = flags
	flags.StringToStringVar(&i.labels, "workload", nil, "for istio: the `labels` of the pods to patch (default istio=ingressgateway)")
	flags.StringVar(&i.namespace, "namespace", "", "for istio: the `namespace` of those pods (default istio-system, without --workload)")
	flags.Uint16Var(&i.port, "workload-port", 0, "for istio: limit only this `port` of those pods")
	flags.BoolVar(&i.sidecar, "sidecar", false, "for istio: those pods have sidecars, and are no gateway")
}

// Generate implements Target.
func (i *Istio) Generate(rules *config.Rules, options Options) (Output, error) {
	if !i.flags.Changed("service") {
		options.Service = istioService
	}
	service, err := parseIstioService(options.Service)
	err = errors.Join(err, i.chooseWorkload(), i.checkFlags(options))
	if err != nil {
		return Output{}, err
	}

	options.Cluster = fmt.Sprintf("outbound|%d||%s", service.port, service.host)
	// A name with | in it is no authority, and the sidecar of a replica would refuse it.
	options.Authority = service.host
	proxy, err := Build(rules, options)
	if err != nil {
		return Output{}, err
	}
	manager, err := i.managerFields(proxy)
	if err != nil {
		return Output{}, err
	}

	filter := Map{
		Set("apiVersion", Text("networking.istio.io/v1alpha3")),
		Set("kind", Text("EnvoyFilter")),
		Set("metadata", Map{
			Set("name", Text(i.name())),
			Set("namespace", Text(i.namespace)),
			Set("annotations", Map{Set("envoyfilter.istio.io/referenced-services", Text(service.host))}).
				Why("Keeps Tollgate's cluster on a gateway that gets only those of its routes."),
		}),
		Set("spec", Map{
			Set("workloadSelector", Map{Set("labels", i.selector())}),
			Set("configPatches", i.patches(proxy, manager)),
		}),
	}
	// Istio 1.28 has Envoy 1.36, and the two have kept step since.
	const behindEnvoy = 8
	heading := fmt.Sprintf("%s\nIstio has that from %s.", proxy.Heading(), proxy.Least-behindEnvoy)
	return Output{Documents: []Value{Noted{heading, filter}}, Warnings: proxy.Warnings}, nil
}

// chooseWorkload fills in the default gateway. It guesses nothing else, since Istio accepts an
// EnvoyFilter that selects no pod, and then nothing is limited.
func (i *Istio) chooseWorkload() error {
	if len(i.labels) == 0 {
		if i.sidecar {
			return errors.New("--sidecar needs the labels of its pods, such as --workload app=api")
		}
		i.labels = map[string]string{"istio": "ingressgateway"}
		i.namespace = cmp.Or(i.namespace, "istio-system")
	}
	if i.namespace == "" {
		return errors.New("--workload needs the --namespace of its pods")
	}

	faults := []error{checkName("--namespace", i.namespace)}
	for _, key := range slices.Sorted(maps.Keys(i.labels)) {
		if !labelKeyForm.MatchString(key) || !labelValueForm.MatchString(i.labels[key]) {
			faults = append(faults, fmt.Errorf("--workload: %q is not a Kubernetes label", key+"="+i.labels[key]))
		}
	}
	return errors.Join(faults...)
}

// parseIstioService refuses the hosts that DNS would resolve, but that no cluster is named after.
func parseIstioService(text string) (endpoint, error) {
	service, err := parseEndpoint(text, "")
	isFull := strings.Count(service.host, ".") >= 2 && !strings.HasSuffix(service.host, ".svc")
	if err != nil || !service.isName() || !isFull {
		return endpoint{}, fmt.Errorf("--service: Istio needs one Service's full name and port, such as %s, and not %q", istioService, text)
	}
	return service, nil
}

func (i *Istio) checkFlags(options Options) error {
	err := refuseFlags(i.flags, "istio", "verify tokens with a RequestAuthentication, whose claims are then read")
	if options.JWT.Payload != istioPayload {
		err = errors.Join(err, fmt.Errorf("--jwt-payload cannot go with --for istio, which always leaves the claims under %q", istioPayload))
	}
	return err
}

// name differs for each workload, so that applying one's EnvoyFilter does not replace another's.
func (i *Istio) name() string {
	var parts []string
	for _, key := range slices.Sorted(maps.Keys(i.labels)) {
		parts = append(parts, i.labels[key])
	}
	if i.port != 0 {
		parts = append(parts, strconv.Itoa(int(i.port)))
	}
	return resourceName(parts...)
}

func (i *Istio) selector() Map {
	var labels Map
	for _, key := range slices.Sorted(maps.Keys(i.labels)) {
		labels = append(labels, Set(key, Text(i.labels[key])))
	}
	return labels
}

// managerFields returns what to merge into Istio's connection manager. Its timeouts stay, as
// Istio sets none that could cut a held request short.
func (i *Istio) managerFields(proxy *Proxy) (Map, error) {
	fields := pick(proxy.Manager, headerCleaningKey)
	// Respelling paths changes what the API is sent, so it is done only for rules that read them.
	const onlyForPaths = "path_with_escaped_slashes_action"
	if proxy.Manager.Get(onlyForPaths) != nil {
		fields = append(fields, pick(proxy.Manager, "normalize_path", "merge_slashes", onlyForPaths)...)
	}

	hops := proxy.Options.TrustedHops
	switch {
	case !proxy.ReadsAddress:
		return fields, nil
	case !i.sidecar && hops == 0:
		return fields, nil // the mesh's numTrustedProxies stands
	case !i.sidecar:
		return append(fields, Set("xff_num_trusted_hops", Int(hops)).Why("The proxies before the gateway.")), nil
	case hops > 0:
		// A sidecar does not look at its peer, so with no hops it already takes the last address in x-forwarded-for.
		return append(fields, Set("xff_num_trusted_hops", Int(hops-1)).Why("A sidecar trusts one hop more than this says.")), nil
	case i.flags.Changed("trusted-hops"):
		return append(fields,
			Set("use_remote_address", Bool(true)).Why("The client is the calling pod, whatever x-forwarded-for says."),
			Set("skip_xff_append", Bool(true)),
			Set("preserve_external_request_id", Bool(true)),
		), nil
	}
	return nil, errors.New("the rules read the client's address, so --sidecar needs --trusted-hops: 0 for the calling pod, or 1 for the client of a gateway")
}
