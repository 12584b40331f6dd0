# Made from the rules by `tollgate envoy`, for Envoy 1.36 or later.
# Envoy Gateway applies it only with extensionApis.enableEnvoyPatchPolicy.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyPatchPolicy
metadata: {name: tollgate-eg, namespace: default}
spec:
  targetRef: {group: gateway.networking.k8s.io, kind: Gateway, name: eg}
  type: JSONPatch
  jsonPatches:
    - type: type.googleapis.com/envoy.config.cluster.v3.Cluster
      name: tollgate
      operation:
        op: add
        path: ""
        value:
          name: tollgate
          type: STRICT_DNS
          dns_lookup_family: V4_PREFERRED
          load_assignment:
            cluster_name: tollgate
            endpoints:
              - lb_endpoints:
                  - endpoint:
                      address:
                        socket_address:
                          address: envoy-ratelimit.envoy-gateway-system.svc.cluster.local
                          port_value: 8081
          typed_extension_protocol_options:
            envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
              "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
              explicit_http_config: {http2_protocol_options: {}}
          # A replica that stops or drains gets no more calls.
          health_checks:
            - grpc_health_check: {}
              timeout: 1s
              interval: 1s
              no_traffic_interval: 1s
              unhealthy_threshold: 2
              healthy_threshold: 1
          ignore_health_on_host_removal: true
          # By default Envoy would ignore their health once most were down.
          common_lb_config: {healthy_panic_threshold: {value: 1}}
          # By default only three calls at once could move from a replica that has died.
          circuit_breakers: {thresholds: [{max_retries: 1000000}]}
          # Envoy Gateway signs its rate limit service's certificate.
          transport_socket:
            name: envoy.transport_sockets.tls
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext
              common_tls_context:
                alpn_protocols: [h2]
                tls_params: {tls_maximum_protocol_version: TLSv1_3}
                validation_context: {trusted_ca: {filename: /certs/ca.crt}}
    # Reads the entries that Envoy's own actions cannot give as exact text.
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: default/eg/http
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name == 'envoy.filters.http.router')]"
        value:
          name: tollgate.entries.api
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua
            default_source_code:
              inline_string: |
                -- Returns a string, number or boolean of the metadata as text.
                local function metadata(request, namespace, path)
                  local value = request:streamInfo():dynamicMetadata():get(namespace)
                  for _, key in ipairs(path) do
                    if type(value) ~= "table" then return nil end
                    value = value[key]
                  end
                  if value == nil or type(value) == "table" then return nil end
                  if type(value) == "number" and value % 1 == 0 then return string.format("%.0f", value) end
                  return tostring(value)
                end

                function envoy_on_request(request)
                  local function set(key, value)
                    if value then request:streamInfo():dynamicMetadata():set("tollgate.entries.api", key, value) end
                  end
                  set("tier", metadata(request, "envoy.filters.http.jwt_authn", {"users", "tier"}))
                  set("user", metadata(request, "envoy.filters.http.jwt_authn", {"users", "sub"}))
                end
    # Asks Tollgate about the domain api.
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: default/eg/http
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name == 'envoy.filters.http.router')]"
        value:
          name: tollgate.limit.api
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
            domain: api
            timeout: 0.25s
            # With no answer, a request gets 500 and does not pass unlimited.
            failure_mode_deny: true
            enable_x_ratelimit_headers: DRAFT_VERSION_03
            rate_limit_service:
              transport_api_version: V3
              grpc_service:
                envoy_grpc: {cluster_name: tollgate}
                # A call that reached no replica is sent to another, so that no receipt is lost.
                retry_policy:
                  retry_on: "connect-failure,refused-stream"
                  num_retries: 2
                  retry_back_off: {base_interval: 0.001s, max_interval: 86400s}
                  retry_host_predicate:
                    - name: envoy.retry_host_predicates.previous_hosts
                      typed_config:
                        "@type": type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate
            rate_limits:
              # For the rules at user.
              - actions:
                  - metadata:
                      descriptor_key: user
                      metadata_key: {key: tollgate.entries.api, path: [{key: user}]}
                      default_value: "(none)"
              # This meets no limit. It brings tier to the plan, meter or limit that reads it.
              - actions:
                  - metadata:
                      descriptor_key: tier
                      metadata_key: {key: tollgate.entries.api, path: [{key: tier}]}
              # When the request is over, however it ends, the receipt goes back. That frees its
              # places.
              - actions:
                  - metadata:
                      descriptor_key: tollgate.receipt
                      metadata_key: {key: envoy.filters.http.ratelimit, path: [{key: receipt_api}]}
                apply_on_stream_done: true
              # Settles tokens at its true amount. An error spends nothing.
              - actions:
                  - metadata:
                      descriptor_key: tollgate.receipt
                      metadata_key: {key: envoy.filters.http.ratelimit, path: [{key: receipt_api}]}
                  - {generic_key: {descriptor_key: meter, descriptor_value: tokens}}
                  - extension:
                      name: envoy.rate_limit_descriptors.expr
                      typed_config:
                        "@type": type.googleapis.com/envoy.extensions.rate_limit_descriptors.expr.v3.Descriptor
                        descriptor_key: amount
                        text: "has(response.code) && response.code >= 400 && !('tollgate.headers' in metadata.filter_metadata && 'x-used' in metadata.filter_metadata['tollgate.headers']) ? '0' : metadata.filter_metadata['tollgate.headers']['x-used']"
                apply_on_stream_done: true
    # A descriptor cannot see response headers, so those that hold amounts are copied.
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: default/eg/http
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name == 'envoy.filters.http.router')]"
        value:
          name: tollgate.response_headers
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.header_to_metadata.v3.Config
            response_rules:
              - header: x-used
                on_header_present: {metadata_namespace: tollgate.headers, key: x-used}
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: default/eg/http
      operation:
        op: add
        jsonPath: "$..filters[?(@.name == 'envoy.filters.network.http_connection_manager')].typed_config"
        path: /early_header_mutation_extensions/-
        value:
          name: envoy.http.early_header_mutation.header_mutation
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.http.early_header_mutation.header_mutation.v3.HeaderMutation
            mutations:
              # Only Tollgate may send these to the upstream.
              - {remove_on_match: {key_matcher: {prefix: x-tollgate-}}}
    # The upstream's own would stand beside those of these limits.
    - type: type.googleapis.com/envoy.config.route.v3.RouteConfiguration
      name: default/eg/http
      operation: {op: add, path: /response_headers_to_remove/-, value: x-ratelimit-limit}
    - type: type.googleapis.com/envoy.config.route.v3.RouteConfiguration
      name: default/eg/http
      operation:
        op: add
        path: /response_headers_to_remove/-
        value: x-ratelimit-remaining
    - type: type.googleapis.com/envoy.config.route.v3.RouteConfiguration
      name: default/eg/http
      operation: {op: add, path: /response_headers_to_remove/-, value: x-ratelimit-reset}
