package envoygen

import (
	"cmp"
	"net"
	"net/netip"
	"net/url"
	"strings"
	"time"
)

const (
	jwtFilter   = "envoy.filters.http.jwt_authn"
	jwksCluster = "tollgate_jwks"
)

// addAuthentication adds the filter that verifies JWTs, if the options have keys.
func (b *builder) addAuthentication() {
	jwt := b.Options.JWT
	if jwt.Payload == "" {
		b.faultf("--jwt-payload must not be empty")
	}
	if jwt.Keys == "" {
		if jwt.Issuer != "" || jwt.Audiences != nil || jwt.Optional {
			b.faultf("--jwt-issuer, --jwt-audience and --jwt-optional need --jwks")
		}
		return
	}
	if jwt.Issuer == "" {
		b.faultf("--jwks needs --jwt-issuer, the iss of the tokens to accept")
	}

	provider := Map{Set("issuer", Text(jwt.Issuer))}
	if len(jwt.Audiences) == 0 {
		b.warnf("without --jwt-audience, a token that the issuer made for any other API is accepted")
	} else {
		provider = append(provider, Set("audiences", Texts(jwt.Audiences...)))
	}
	provider = append(provider, b.keySource(), Set("forward", Bool(true)), Set("payload_in_metadata", Text(jwt.Payload)))

	const providerName = "tollgate"
	requirement := Map{Set("provider_name", Text(providerName))}
	comment := "Verifies the JWT. A request without a valid one gets 401."
	if jwt.Optional {
		either := List{requirement, Map{Set("allow_missing", Map{})}}
		requirement = Map{Set("requires_any", Map{Set("requirements", either)})}
		comment = "Verifies the JWT. A request may have none, but one with a bad token gets 401."
	}
	b.addFilter(Filter{
		Name:    jwtFilter,
		Comment: comment,
		Stage:   Authenticate,
		Config: Typed("envoy.extensions.filters.http.jwt_authn.v3.JwtAuthentication",
			Set("providers", Map{Set(providerName, provider)}),
			Set("rules", List{Map{Set("match", everyPath()), Set("requires", requirement)}}),
		),
	})
}

func everyPath() Map { return Map{Set("prefix", Text("/"))} }

// keySource returns the provider's field that says where its keys are.
func (b *builder) keySource() Field {
	keys := b.Options.JWT.Keys
	if !strings.Contains(keys, "://") {
		return Set("local_jwks", Map{Set("filename", Text(keys))})
	}
	b.addKeyCluster(keys)
	return Set("remote_jwks", Map{
		Set("http_uri", Map{Set("uri", Text(keys)), Set("cluster", Text(jwksCluster)), Set("timeout", Duration(5*time.Second))}),
		Set("async_fetch", Map{}),
	})
}

func (b *builder) addKeyCluster(keys string) {
	defaultPorts := map[string]string{"http": "80", "https": "443"}
	location, err := url.Parse(keys)
	if err != nil || defaultPorts[location.Scheme] == "" || location.Hostname() == "" {
		b.faultf("--jwks must be a file, or an http or https URL")
		return
	}
	host := location.Hostname()
	cluster, err := newCluster(jwksCluster, net.JoinHostPort(host, cmp.Or(location.Port(), defaultPorts[location.Scheme])))
	if err != nil {
		b.faultf("--jwks: %v", err)
	}
	if location.Scheme == "https" {
		cluster = append(cluster, Set("transport_socket", verifiedTLS(host, b.Options.JWT.CA)))
	} else if host != "localhost" && !net.ParseIP(host).IsLoopback() {
		b.warnf("--jwks is not https, so whoever can answer for %s can sign tokens", host)
	}
	b.Clusters = append(b.Clusters, Noted{"Serves the keys that verify JWTs.", cluster})
}

// verifiedTLS returns a transport socket that checks the server's certificate, which Envoy does not by default.
func verifiedTLS(host, authorities string) Map {
	context := Typed("envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext")
	nameType := "IP_ADDRESS"
	if _, err := netip.ParseAddr(host); err != nil {
		nameType = "DNS"
		context = append(context, Set("sni", Text(host)))
	}
	name := Map{Set("san_type", Text(nameType)), Set("matcher", Map{Set("exact", Text(host))})}
	context = append(context, Set("common_tls_context", Map{Set("validation_context", Map{
		Set("trusted_ca", Map{Set("filename", Text(authorities))}),
		Set("match_typed_subject_alt_names", List{name}),
	})}))
	return Map{Set("name", Text("envoy.transport_sockets.tls")), Set("typed_config", context)}
}
