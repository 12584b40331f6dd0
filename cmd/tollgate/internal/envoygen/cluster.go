package envoygen

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// An endpoint is a host and a port, or the path of a Unix socket.
type endpoint struct {
	host, socket string
	port         uint64
}

var hostName = regexp.MustCompile(`^[\w.-]+$`)

// parseEndpoint reads HOST:PORT or unix:PATH. With no host, as in :8081, it is defaultHost.
func parseEndpoint(text, defaultHost string) (endpoint, error) {
	if socket, ok := strings.CutPrefix(text, "unix:"); ok && socket != "" {
		return endpoint{socket: socket}, nil
	}
	malformed := fmt.Errorf("%q is not HOST:PORT or unix:PATH", text)
	host, portText, err := net.SplitHostPort(text)
	if err != nil {
		return endpoint{}, malformed
	}
	e := endpoint{host: host}
	if host == "" {
		e.host = defaultHost
	}
	e.port, err = strconv.ParseUint(portText, 10, 16)
	if err != nil || e.port == 0 {
		return endpoint{}, malformed
	}
	if e.isName() && !hostName.MatchString(e.host) {
		return endpoint{}, malformed
	}
	return e, nil
}

// isName reports whether the host must be looked up.
func (e endpoint) isName() bool {
	_, err := netip.ParseAddr(e.host)
	return e.socket == "" && err != nil
}

func (e endpoint) address(further ...Field) Map {
	if e.socket != "" {
		return Map{Set("pipe", Map{Set("path", Text(e.socket))})}
	}
	return Map{Set("socket_address", append(Map{Set("address", Text(e.host)), Set("port_value", Int(e.port))}, further...))}
}

// newCluster returns a cluster of some addresses, which have commas between them.
func newCluster(name, addresses string) (Map, error) {
	var endpoints List
	var hasName, hasSocket bool
	for text := range strings.SplitSeq(addresses, ",") {
		e, err := parseEndpoint(strings.TrimSpace(text), "127.0.0.1")
		if err != nil {
			return nil, err
		}
		hasName = hasName || e.isName()
		hasSocket = hasSocket || e.socket != ""
		endpoints = append(endpoints, Map{Set("endpoint", Map{Set("address", e.address())})})
	}
	if hasName && hasSocket {
		return nil, errors.New("a Unix socket cannot go with a host's name")
	}

	cluster := Map{Set("name", Text(name))}
	if hasName {
		cluster = append(cluster, Set("type", Text("STRICT_DNS")), Set("dns_lookup_family", Text("V4_PREFERRED")))
	}
	return append(cluster, Set("load_assignment", Map{
		Set("cluster_name", Text(name)),
		Set("endpoints", List{Map{Set("lb_endpoints", endpoints)}}),
	})), nil
}

// serviceCluster returns the cluster of Tollgate's replicas.
func (p *Proxy) serviceCluster() (Map, error) {
	cluster, err := newCluster(p.Options.Cluster, p.Options.Service)
	if err != nil {
		return nil, fmt.Errorf("--service: %w", err)
	}
	const protocolOptions = "envoy.extensions.upstreams.http.v3.HttpProtocolOptions"
	http2 := Typed(protocolOptions, Set("explicit_http_config", Map{Set("http2_protocol_options", Map{})}))
	cluster = append(cluster, Set("typed_extension_protocol_options", Map{Set(protocolOptions, http2)}))

	mayHaveReplicas := strings.Contains(p.Options.Service, ",") || cluster.Get("type") != nil
	if mayHaveReplicas {
		check := Map{
			Set("grpc_health_check", Map{}),
			Set("timeout", Duration(time.Second)),
			Set("interval", Duration(time.Second)),
			Set("no_traffic_interval", Duration(time.Second)),
			Set("unhealthy_threshold", Int(2)),
			Set("healthy_threshold", Int(1)),
		}
		cluster = append(cluster,
			Set("health_checks", List{check}).Why("A replica that stops or drains gets no more calls."),
			Set("ignore_health_on_host_removal", Bool(true)),
			Set("common_lb_config", Map{Set("healthy_panic_threshold", Map{Set("value", Int(1))})}).
				Why("By default Envoy would ignore their health once most were down."),
		)
	}
	if mayHaveReplicas && p.Service.Get("circuit_breakers") == nil {
		cluster = append(cluster, Set("circuit_breakers", Map{Set("thresholds", List{Map{mostRetries()}})}).
			Why("By default only three calls at once could move from a replica that has died."))
	}
	return append(cluster, p.Service...), nil
}

// mostRetries is the circuit breaker's threshold that lets every call in flight be retried.
func mostRetries() Field { return Set("max_retries", Int(mostCalls)) }
