# Made from the rules by `tollgate envoy`, for Envoy 1.36 or later.
# Istio has that from 1.28.
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata:
  name: tollgate-ingressgateway
  namespace: istio-system
  # Keeps Tollgate's cluster on a gateway that gets only those of its routes.
  annotations:
    envoyfilter.istio.io/referenced-services: tollgate.default.svc.cluster.local
spec:
  workloadSelector: {labels: {istio: ingressgateway}}
  configPatches:
    # Reads the entries that Envoy's own actions cannot give as exact text.
    - applyTo: HTTP_FILTER
      match:
        context: GATEWAY
        listener:
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
              subFilter: {name: envoy.filters.http.router}
      patch:
        operation: INSERT_BEFORE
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
                  set("tier", metadata(request, "envoy.filters.http.jwt_authn", {"payload", "tier"}))
                  set("user", metadata(request, "envoy.filters.http.jwt_authn", {"payload", "sub"}))
                end
    # Asks Tollgate about the domain api.
    - applyTo: HTTP_FILTER
      match:
        context: GATEWAY
        listener:
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
              subFilter: {name: envoy.filters.http.router}
      patch:
        operation: INSERT_BEFORE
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
                envoy_grpc:
                  cluster_name: "outbound|8081||tollgate.default.svc.cluster.local"
                  authority: tollgate.default.svc.cluster.local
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
    - applyTo: HTTP_FILTER
      match:
        context: GATEWAY
        listener:
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
              subFilter: {name: envoy.filters.http.router}
      patch:
        operation: INSERT_BEFORE
        value:
          name: tollgate.response_headers
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.header_to_metadata.v3.Config
            response_rules:
              - header: x-used
                on_header_present: {metadata_namespace: tollgate.headers, key: x-used}
    - applyTo: NETWORK_FILTER
      match:
        context: GATEWAY
        listener:
          filterChain: {filter: {name: envoy.filters.network.http_connection_manager}}
      patch:
        operation: MERGE
        value:
          name: envoy.filters.network.http_connection_manager
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
            early_header_mutation_extensions:
              - name: envoy.http.early_header_mutation.header_mutation
                typed_config:
                  "@type": type.googleapis.com/envoy.extensions.http.early_header_mutation.header_mutation.v3.HeaderMutation
                  mutations:
                    # Only Tollgate may send these to the upstream.
                    - {remove_on_match: {key_matcher: {prefix: x-tollgate-}}}
    - applyTo: VIRTUAL_HOST
      match: {context: GATEWAY}
      patch:
        operation: MERGE
        value:
          # The upstream's own would stand beside those of these limits.
          response_headers_to_remove: [x-ratelimit-limit, x-ratelimit-remaining, x-ratelimit-reset]
