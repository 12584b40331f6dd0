# A proxy on port 10000 that asks Tollgate about every request with an
# x-developer header, and a stand-in backend, so nothing else need run.
static_resources:
  listeners:
    - address: {socket_address: {address: 0.0.0.0, port_value: 10000}}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: ingress
                http_filters:
                  - name: envoy.filters.http.ratelimit
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
                      domain: maps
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
                        - header: x-megabytes
                          on_header_present: {metadata_namespace: usage, key: amount}
                  - &router
                    name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                route_config:
                  virtual_hosts:
                    - name: maps
                      domains: ["*"]
                      routes:
                        - match: {prefix: /export}
                          route: {cluster: backend}
                          typed_per_filter_config:
                            envoy.filters.http.ratelimit:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimitPerRoute
                              rate_limits:
                                - actions:
                                    - &developer {request_headers: {header_name: x-developer, descriptor_key: developer}}
                                    - generic_key: {descriptor_key: api, descriptor_value: export}
                                    - generic_key: {descriptor_key: bucket_type, descriptor_value: exports_per_day}
                        - match: {prefix: /tiles}
                          route: {cluster: backend}
                          typed_per_filter_config:
                            envoy.filters.http.ratelimit:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimitPerRoute
                              rate_limits:
                                # Before the request: is anything left?
                                - actions: &tiles
                                    - *developer
                                    - generic_key: {descriptor_key: api, descriptor_value: tiles}
                                    - generic_key: {descriptor_key: bucket_type, descriptor_value: megabytes_per_hour}
                                  hits_addend: {number: 0}
                                # After the response: charge what it weighed.
                                - actions: *tiles
                                  hits_addend: {format: "%DYNAMIC_METADATA(usage:amount)%"}
                                  apply_on_stream_done: true
                        - match: {prefix: /}
                          route: {cluster: backend}
                          typed_per_filter_config:
                            envoy.filters.http.ratelimit:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimitPerRoute
                              rate_limits:
                                - actions:
                                    - *developer
                                    - generic_key: {descriptor_key: api, descriptor_value: geocode}

    # Stands in for the API.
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
                        - match: {prefix: /tiles}
                          direct_response: {status: 200, body: {inline_string: "tile\n"}}
                          response_headers_to_add:
                            - header: {key: x-megabytes, value: "10"}
                        - match: {prefix: /}
                          direct_response: {status: 200, body: {inline_string: "ok\n"}}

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
