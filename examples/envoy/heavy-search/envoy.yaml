# curl -i -H 'x-consumer: alice' localhost:10000/search/everything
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
                      domain: search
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
                        - header: x-db-ms
                          on_header_present: {metadata_namespace: usage, key: amount}
                  - &router
                    name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                route_config:
                  virtual_hosts:
                    - name: search
                      domains: ["*"]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: backend}
                          typed_per_filter_config:
                            envoy.filters.http.ratelimit:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimitPerRoute
                              rate_limits:
                                - actions:
                                    - request_headers: {header_name: x-consumer, descriptor_key: consumer}
                                - actions:
                                    - extension:
                                        name: envoy.rate_limit_descriptors.expr
                                        typed_config:
                                          "@type": type.googleapis.com/envoy.extensions.rate_limit_descriptors.expr.v3.Descriptor
                                          descriptor_key: operation
                                          text: request.url_path # unlike :path, it has no query for a client to vary
                                # When the response is done: the receipt, with the true total. After a
                                # denial there is no receipt, and Envoy leaves this descriptor out.
                                - actions:
                                    - metadata:
                                        descriptor_key: tollgate.receipt
                                        metadata_key:
                                          key: envoy.filters.http.ratelimit
                                          path: [{key: receipt_search}]
                                    - generic_key: {descriptor_key: meter, descriptor_value: db_ms}
                                  # A failure without the header spends nothing. If the client hangs up,
                                  # there is no number, so the estimate stands.
                                  hits_addend:
                                    format: >-
                                      %CEL(response.code >= 400 && !('usage' in metadata.filter_metadata)
                                      ? '0' : metadata.filter_metadata['usage']['amount'])%
                                  apply_on_stream_done: true

    # Stands in for the search service.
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
                        - match: {path: /search/everything}
                          direct_response: {status: 200, body: {inline_string: "many results\n"}}
                          response_headers_to_add:
                            - header: {key: x-db-ms, value: "400"}
                        - match: {prefix: /}
                          direct_response: {status: 200, body: {inline_string: "one result\n"}}
                          response_headers_to_add:
                            - header: {key: x-db-ms, value: "2"}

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
