# for i in 1 2 3; do curl -s -o /dev/null -w '%{http_code}\n' -H 'x-user: alice' localhost:10000 & done; wait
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
                                # When the stream is done, however it ends: the receipt frees the place.
                                - actions:
                                    - &receipt
                                      metadata:
                                        descriptor_key: tollgate.receipt
                                        metadata_key:
                                          key: envoy.filters.http.ratelimit
                                          path: [{key: receipt_llm}]
                                  apply_on_stream_done: true
                                # The same receipt settles the budget. This is a descriptor of its own,
                                # because Envoy leaves it out when the response gives no number.
                                - actions:
                                    - *receipt
                                    - generic_key: {descriptor_key: meter, descriptor_value: tokens}
                                  hits_addend: {format: "%DYNAMIC_METADATA(usage:amount)%"}
                                  apply_on_stream_done: true

    # Stands in for a model that takes two seconds.
    - address: {socket_address: {address: 127.0.0.1, port_value: 10001}}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: backend
                http_filters:
                  - name: envoy.filters.http.fault
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.fault.v3.HTTPFault
                      delay: {fixed_delay: 2s, percentage: {numerator: 100}}
                  - *router
                route_config:
                  virtual_hosts:
                    - name: backend
                      domains: ["*"]
                      routes:
                        - match: {prefix: /}
                          direct_response: {status: 200, body: {inline_string: "completion\n"}}
                          response_headers_to_add:
                            - header: {key: x-tokens-used, value: "50"}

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
