# curl -i -H 'x-developer: acme' -H 'x-end-user: bob' localhost:10000/geocode
#
# Made from the rules by `tollgate envoy`, for Envoy 1.36 or later.
static_resources:
  listeners:
    - address: {socket_address: {address: "0.0.0.0", port_value: 10000}}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: ingress
                # The client's address is the connection's, whatever X-Forwarded-For says.
                use_remote_address: true
                xff_num_trusted_hops: 0
                # One spelling for each path, so that //a, /b/../a and /%61 all count as /a.
                normalize_path: true
                merge_slashes: true
                path_with_escaped_slashes_action: UNESCAPE_AND_FORWARD
                # A request ends after this much silence.
                stream_idle_timeout: 600s
                early_header_mutation_extensions:
                  - name: envoy.http.early_header_mutation.header_mutation
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.http.early_header_mutation.header_mutation.v3.HeaderMutation
                      mutations:
                        # Only Tollgate may send these to the upstream.
                        - {remove_on_match: {key_matcher: {prefix: x-tollgate-}}}
                        # Of a repeated header only the first is kept, so the upstream sees what was
                        # counted.
                        - append:
                            header: {key: x-developer, value: "%REQ(x-developer)%"}
                            append_action: OVERWRITE_IF_EXISTS
                            keep_empty_value: true
                        - append:
                            header: {key: x-end-user, value: "%REQ(x-end-user)%"}
                            append_action: OVERWRITE_IF_EXISTS
                            keep_empty_value: true
                http_filters:
                  # Asks Tollgate about the domain maps.
                  - name: tollgate.limit.maps
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
                      domain: maps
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
                        # For the rules at developer.
                        - actions:
                            - extension:
                                name: envoy.rate_limit_descriptors.expr
                                typed_config:
                                  "@type": type.googleapis.com/envoy.extensions.rate_limit_descriptors.expr.v3.Descriptor
                                  descriptor_key: developer
                                  text: |-
                                    'x-developer' in request.headers && request.headers['x-developer'] != ''
                                    ? request.headers['x-developer'] : '(none)'
                        # This meets no limit. It brings end_user to the plan, meter or limit that reads it.
                        - actions: [{request_headers: {header_name: x-end-user, descriptor_key: end_user}}]
                        # This meets no limit. It brings operation to the plan, meter or limit that reads
                        # it.
                        - actions:
                            - extension:
                                name: envoy.rate_limit_descriptors.expr
                                typed_config:
                                  "@type": type.googleapis.com/envoy.extensions.rate_limit_descriptors.expr.v3.Descriptor
                                  descriptor_key: operation
                                  text: request.url_path
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                route_config:
                  virtual_hosts:
                    - name: all
                      domains: ["*"]
                      # The upstream's own would stand beside those of these limits.
                      response_headers_to_remove: [x-ratelimit-limit, x-ratelimit-remaining, x-ratelimit-reset]
                      routes:
                        - match: {prefix: /}
                          route:
                            cluster: upstream
                            # The default of 15s would cut off slow answers and streams.
                            timeout: 0s

    # Stands in for the API.
    - address: {socket_address: {address: 127.0.0.1, port_value: 10001}}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: backend
                http_filters:
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                route_config:
                  virtual_hosts:
                    - name: backend
                      domains: ["*"]
                      routes:
                        - match: {prefix: /}
                          direct_response: {status: 200, body: {inline_string: "ok\n"}}

  clusters:
    - name: tollgate
      load_assignment:
        cluster_name: tollgate
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: "127.0.0.1", port_value: 8081}}}
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: {http2_protocol_options: {}}
    - name: upstream
      load_assignment:
        cluster_name: upstream
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: "127.0.0.1", port_value: 10001}}}
