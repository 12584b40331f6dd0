# curl -i -H 'x-user: alice' -H 'x-max-tokens: 500' -H 'x-pretend-tokens: 120' localhost:10000
static_resources:
  listeners:
    - address: {socket_address: {address: 0.0.0.0, port_value: 10000}}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: ingress
                # One spelling for each path, so that //a, /b/../a and /%61 all count as /a.
                normalize_path: true
                merge_slashes: true
                http_filters:
                  - name: envoy.filters.http.ratelimit
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
                      domain: llm
                      timeout: 0.25s
                      failure_mode_deny: true
                      enable_x_ratelimit_headers: DRAFT_VERSION_03
                      rate_limit_service:
                        transport_api_version: V3
                        grpc_service: {envoy_grpc: {cluster_name: tollgate}}
                  # Before Envoy 1.40, hits_addend cannot read a response header, but it can read metadata.
                  - name: envoy.filters.http.header_to_metadata
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.header_to_metadata.v3.Config
                      response_rules:
                        - header: x-tokens-used
                          on_header_present: {metadata_namespace: usage, key: amount}
                  - &router
                    name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                route_config:
                  virtual_hosts:
                    - name: llm
                      domains: ["*"]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: backend}
                          typed_per_filter_config:
                            envoy.filters.http.ratelimit:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimitPerRoute
                              rate_limits:
                                - actions:
                                    - request_headers: {header_name: x-user, descriptor_key: user}
                                # No rule matches these two. They are here for the meter.
                                - actions:
                                    - extension:
                                        name: envoy.rate_limit_descriptors.expr
                                        typed_config:
                                          "@type": type.googleapis.com/envoy.extensions.rate_limit_descriptors.expr.v3.Descriptor
                                          descriptor_key: path
                                          text: request.url_path # unlike :path, it has no query for a client to vary
                                - actions:
                                    - request_headers: {header_name: x-max-tokens, descriptor_key: max_tokens}
                                # When the response is done: the receipt, with the true total. After a
                                # denial there is no receipt, and Envoy leaves this descriptor out.
                                - actions:
                                    - metadata:
                                        descriptor_key: tollgate.receipt
                                        metadata_key:
                                          key: envoy.filters.http.ratelimit
                                          path: [{key: receipt_llm}]
                                    - generic_key: {descriptor_key: meter, descriptor_value: tokens}
                                  # A failure without the header spends nothing. If the client hangs up,
                                  # there is no number, so the estimate stands.
                                  hits_addend:
                                    format: >-
                                      %CEL(response.code >= 400 && !('usage' in metadata.filter_metadata)
                                      ? '0' : metadata.filter_metadata['usage']['amount'])%
                                  apply_on_stream_done: true

    # Stands in for the model, and claims to have used what the request says.
    - address: {socket_address: {address: 127.0.0.1, port_value: 10001}}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: backend
                http_filters: [*router]
                route_config:
                  virtual_hosts:
                    - name: backend
                      domains: ["*"]
                      routes:
                        - match: {path: /models}
                          direct_response: {status: 200, body: {inline_string: "a list\n"}}
                        - match: {prefix: /overloaded}
                          direct_response: {status: 503}
                        - match: {prefix: /}
                          direct_response: {status: 200, body: {inline_string: "completion\n"}}
                          response_headers_to_add:
                            - header: {key: x-tokens-used, value: "%REQ(x-pretend-tokens)%"}

  clusters:
    - name: tollgate
      load_assignment:
        cluster_name: tollgate
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8081}}}
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: {http2_protocol_options: {}}
    - name: backend
      load_assignment:
        cluster_name: backend
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 10001}}}
