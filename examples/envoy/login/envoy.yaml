# for i in $(seq 8); do curl -s -o /dev/null -w '%{http_code} %header{retry-after}\n' -H 'x-password: wrong' localhost:10000; done
static_resources:
  listeners:
    - address: {socket_address: {address: 0.0.0.0, port_value: 10000}}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: ingress
                # The address is the connection's, whatever X-Forwarded-For says.
                use_remote_address: true
                # One spelling for each path, so that //a, /b/../a and /%61 all count as /a.
                normalize_path: true
                merge_slashes: true
                http_filters:
                  - name: envoy.filters.http.ratelimit
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
                      domain: login
                      timeout: 0.25s
                      failure_mode_deny: true
                      enable_x_ratelimit_headers: DRAFT_VERSION_03
                      rate_limit_service:
                        transport_api_version: V3
                        grpc_service: {envoy_grpc: {cluster_name: tollgate}}
                  - &router
                    name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                route_config:
                  virtual_hosts:
                    - name: login
                      domains: ["*"]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: backend}
                          typed_per_filter_config:
                            envoy.filters.http.ratelimit:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimitPerRoute
                              rate_limits:
                                # Each attempt is charged first, so that guesses made at once all count.
                                - actions:
                                    - masked_remote_address: {v4_prefix_mask_len: 32, v6_prefix_mask_len: 64}
                                # One that works is settled at 0. With no number, Envoy sends nothing.
                                - actions:
                                    - metadata:
                                        descriptor_key: tollgate.receipt
                                        metadata_key:
                                          key: envoy.filters.http.ratelimit
                                          path: [{key: receipt_login}]
                                    - generic_key: {descriptor_key: meter, descriptor_value: failures}
                                  hits_addend:
                                    format: "%CEL(response.code >= 200 && response.code < 400 ? '0' : '')%"
                                  apply_on_stream_done: true

    # Stands in for the login service.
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
                        - match: {prefix: /, headers: [{name: x-password, string_match: {exact: right}}]}
                          direct_response: {status: 200, body: {inline_string: "welcome\n"}}
                        - match: {prefix: /}
                          direct_response: {status: 401}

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
