# for i in 1 2 3; do curl -s -o /dev/null -w '%{http_code}\n' -H 'x-user: alice' localhost:10000 & done; wait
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
                            header: {key: x-user, value: "%REQ(x-user)%"}
                            append_action: OVERWRITE_IF_EXISTS
                            keep_empty_value: true
                http_filters:
                  # Asks Tollgate about the domain llm.
                  - name: tollgate.limit.llm
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
                      domain: llm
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
                            - extension:
                                name: envoy.rate_limit_descriptors.expr
                                typed_config:
                                  "@type": type.googleapis.com/envoy.extensions.rate_limit_descriptors.expr.v3.Descriptor
                                  descriptor_key: user
                                  text: |-
                                    'x-user' in request.headers && request.headers['x-user'] != ''
                                    ? request.headers['x-user'] : '(none)'
                        # When the request is over, however it ends, the receipt goes back. That frees its
                        # places.
                        - actions:
                            - metadata:
                                descriptor_key: tollgate.receipt
                                metadata_key: {key: envoy.filters.http.ratelimit, path: [{key: receipt_llm}]}
                          apply_on_stream_done: true
                        # Settles tokens at its true amount. An error spends nothing.
                        - actions:
                            - metadata:
                                descriptor_key: tollgate.receipt
                                metadata_key: {key: envoy.filters.http.ratelimit, path: [{key: receipt_llm}]}
                            - {generic_key: {descriptor_key: meter, descriptor_value: tokens}}
                            - extension:
                                name: envoy.rate_limit_descriptors.expr
                                typed_config:
                                  "@type": type.googleapis.com/envoy.extensions.rate_limit_descriptors.expr.v3.Descriptor
                                  descriptor_key: amount
                                  text: "has(response.code) && response.code >= 400 && !('tollgate.headers' in metadata.filter_metadata && 'x-tokens-used' in metadata.filter_metadata['tollgate.headers']) ? '0' : metadata.filter_metadata['tollgate.headers']['x-tokens-used']"
                          apply_on_stream_done: true
                  # A descriptor cannot see response headers, so those that hold amounts are copied.
                  - name: tollgate.response_headers
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.header_to_metadata.v3.Config
                      response_rules:
                        - header: x-tokens-used
                          on_header_present: {metadata_namespace: tollgate.headers, key: x-tokens-used}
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
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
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
