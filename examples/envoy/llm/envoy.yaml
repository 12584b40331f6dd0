# Made from the rules by `tollgate envoy`, for Envoy 1.36 or later.
static_resources:
  listeners:
    - address: {socket_address: {address: "127.0.0.1", port_value: 10000}}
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
                http_filters:
                  # Verifies the JWT. A request without a valid one gets 401.
                  - name: envoy.filters.http.jwt_authn
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.jwt_authn.v3.JwtAuthentication
                      providers:
                        tollgate:
                          issuer: mock
                          audiences: [llm]
                          remote_jwks:
                            http_uri:
                              uri: "http://127.0.0.1:10001/jwks.json"
                              cluster: tollgate_jwks
                              timeout: 5s
                            async_fetch: {}
                          forward: true
                          payload_in_metadata: payload
                      rules: [{match: {prefix: /}, requires: {provider_name: tollgate}}]
                  # Reads the entries that Envoy's own actions cannot give as exact text.
                  - name: tollgate.entries.llm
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
                              if value then request:streamInfo():dynamicMetadata():set("tollgate.entries.llm", key, value) end
                            end
                            set("tier", metadata(request, "envoy.filters.http.jwt_authn", {"payload", "tier"}))
                            set("user", metadata(request, "envoy.filters.http.jwt_authn", {"payload", "sub"}))
                          end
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
                            - metadata:
                                descriptor_key: user
                                metadata_key: {key: tollgate.entries.llm, path: [{key: user}]}
                                default_value: "(none)"
                        # This meets no limit. It brings tier to the plan, meter or limit that reads it.
                        - actions:
                            - metadata:
                                descriptor_key: tier
                                metadata_key: {key: tollgate.entries.llm, path: [{key: tier}]}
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
                            - metadata:
                                descriptor_key: amount
                                metadata_key: {key: tollgate.amounts, path: [{key: usage.total_tokens}]}
                                default_value: "-"
                            - metadata:
                                descriptor_key: at_least
                                metadata_key: {key: tollgate.at_least, path: [{key: usage.total_tokens}]}
                                default_value: "0"
                          apply_on_stream_done: true
                  # A request whose body is read may have 32 MiB. A larger one gets 413.
                  - name: tollgate.buffer
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.common.matching.v3.ExtensionWithMatcher
                      extension_config:
                        name: envoy.filters.http.buffer
                        typed_config:
                          "@type": type.googleapis.com/envoy.extensions.filters.http.buffer.v3.Buffer
                          max_request_bytes: 33554432
                      xds_matcher:
                        matcher_list:
                          matchers:
                            - predicate:
                                not_matcher:
                                  single_predicate:
                                    input:
                                      name: header
                                      typed_config:
                                        "@type": type.googleapis.com/envoy.type.matcher.v3.HttpRequestHeaderMatchInput
                                        header_name: ":path"
                                    value_match: {safe_regex: {google_re2: {}, regex: "[^?]*/completions/?(\\?.*)?"}}
                              on_match:
                                action:
                                  name: skip
                                  typed_config:
                                    "@type": type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter
                  # Reads the fields that the rules name out of JSON and event streams. Only the
                  # script's first lines depend on the rules.
                  - name: tollgate.bodies
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua
                      default_source_code:
                        inline_string: |
                          local AMOUNTS = {
                            ["usage.total_tokens"] = {"usage.total_tokens"},
                          }
                          -- Make this false for an upstream that refuses stream_options.
                          local ASK_FOR_USAGE = true

                          -- A scanner picks some fields out of JSON that comes in pieces, and keeps none of the rest.
                          local LONGEST_VALUE = 1024
                          local DEEPEST = 10000
                          -- A request is scanned all at once, while the worker serves nobody else.
                          local MOST_REQUEST_TOKENS = 2000000

                          local function set_of(characters)
                            local set = {}
                            for byte = 0, 255 do
                              set[byte] = string.char(byte):find(characters) ~= nil
                            end
                            return set
                          end
                          local SPACE, IN_WORD = set_of("[ \t\r\n]"), set_of("[%w.+-]")
                          local QUOTE, BACKSLASH, COLON, COMMA = ('"\\:,'):byte(1, 4)
                          local OPEN_OBJECT, CLOSE_OBJECT, OPEN_LIST, CLOSE_LIST = ("{}[]"):byte(1, 4)

                          -- Some servers ignore the case of keys, and take the long s and the Kelvin sign for s and k.
                          local function fold(key)
                            return (key:lower():gsub("\197\191", "s"):gsub("\226\132\170", "k"))
                          end

                          -- The fields to pick form a tree.
                          local function new_field()
                            return {children = {}, folded = {}, longest_key = 0}
                          end

                          local function field_at(field, path)
                            for key in path:gmatch("[^.]+") do
                              field.children[key] = field.children[key] or new_field()
                              field.folded[fold(key)] = key
                              field.longest_key = math.max(field.longest_key, #key)
                              field = field.children[key]
                            end
                            return field
                          end

                          local function utf8(code)
                            local tail, room = "", 128
                            while code >= room do
                              room = tail == "" and 32 or room / 2
                              tail = string.char(128 + code % 64) .. tail
                              code = math.floor(code / 64)
                            end
                            return string.char(tail == "" and code or 256 - 2 * room + code) .. tail
                          end

                          local ESCAPES = {b = "\b", f = "\f", n = "\n", r = "\r", t = "\t"}

                          local function unescape(text)
                            local high
                            return (text:gsub("\\(.)(%x?%x?%x?%x?)()", function(letter, digits, after)
                              if letter ~= "u" or #digits < 4 then
                                return (ESCAPES[letter] or letter) .. digits
                              end
                              -- A character above U+FFFF is written as a high half and a low half.
                              local code = tonumber(digits, 16)
                              local is_half = code >= 0xD800 and code <= 0xDFFF
                              if high then
                                code = 0x10000 + (high - 0xD800) * 1024 + code - 0xDC00
                                high = nil
                              elseif is_half and code < 0xDC00 and text:find("^\\u[dD][c-fC-F]%x%x", after) then
                                high = code
                                return ""
                              elseif is_half then
                                code = 0xFFFD
                              end
                              return utf8(code)
                            end))
                          end

                          local function is_escaped(text, at)
                            local first = at
                            while text:byte(first - 1) == BACKSLASH do
                              first = first - 1
                            end
                            return (at - first) % 2 == 1
                          end

                          -- Returns where the token that starts at first ends, or nil if it goes on in the next piece.
                          local function end_of_token(text, first)
                            local byte, last = text:byte(first), first
                            if byte == QUOTE then
                              repeat
                                last = text:find('"', last + 1, true)
                              until not last or not is_escaped(text, last)
                            elseif IN_WORD[byte] then
                              while IN_WORD[text:byte(last + 1)] do
                                last = last + 1
                              end
                              return last < #text and last or nil
                            end
                            return last
                          end

                          -- found has each picked field's value. broken says that the text is not JSON, and unclear
                          -- names a key that two readers could read differently.
                          local function new_scanner(root, most_tokens)
                            return {
                              found = {}, expects = "value", field = root, depth = 0, closers = {}, parents = {}, rest = "",
                              tokens_left = most_tokens or math.huge,
                            }
                          end

                          local function take_key(scanner, text, first, last)
                            local parent = scanner.parents[scanner.depth]
                            scanner.expects = "colon"
                            -- Escaping makes a key at most six times as long.
                            if not parent or last - first - 1 > 6 * parent.longest_key then
                              return
                            end
                            local key = unescape(text:sub(first + 1, last - 1))
                            scanner.field = parent.children[key]
                            if not scanner.field or scanner.found[scanner.field] then
                              scanner.unclear = scanner.unclear or parent.folded[fold(key)]
                            end
                          end

                          local function take_value(scanner, text, first, last)
                            local byte, field = text:byte(first), scanner.field
                            local value = field and {first = first, last = last}
                            scanner.field = nil
                            scanner.expects = "comma"
                            if byte == OPEN_OBJECT or byte == OPEN_LIST then
                              scanner.depth = scanner.depth + 1
                              scanner.broken = scanner.depth > DEEPEST
                              scanner.closers[scanner.depth] = byte == OPEN_OBJECT and CLOSE_OBJECT or CLOSE_LIST
                              scanner.parents[scanner.depth] = field or false
                              scanner.expects = byte == OPEN_OBJECT and "key" or "value"
                            elseif byte ~= QUOTE and not IN_WORD[byte] then
                              scanner.broken = true
                            end
                            if not field then
                              return
                            end
                            scanner.found[field] = value
                            value.is_object = byte == OPEN_OBJECT
                            if last - first > LONGEST_VALUE then
                              return
                            elseif byte == QUOTE then
                              value.text = unescape(text:sub(first + 1, last - 1))
                            elseif IN_WORD[byte] then
                              value.word = text:sub(first, last)
                            end
                          end

                          local function take_closer(scanner)
                            local field = scanner.parents[scanner.depth]
                            if field then
                              scanner.found[field].is_empty = scanner.expects ~= "comma"
                            end
                            scanner.depth = scanner.depth - 1
                            scanner.expects = "comma"
                          end

                          local function take(scanner, text, first, last)
                            local byte, expects, closer = text:byte(first), scanner.expects, scanner.closers[scanner.depth]
                            local is_midway = expects == "colon" or (expects == "value" and closer == CLOSE_OBJECT)
                            scanner.tokens_left = scanner.tokens_left - 1
                            if scanner.tokens_left < 0 then
                              scanner.broken = true
                            elseif byte == closer and not is_midway then
                              take_closer(scanner)
                            elseif expects == "value" then
                              take_value(scanner, text, first, last)
                            elseif expects == "key" and byte == QUOTE then
                              take_key(scanner, text, first, last)
                            elseif expects == "colon" and byte == COLON then
                              scanner.expects = "value"
                            elseif expects == "comma" and byte == COMMA and closer then
                              scanner.expects = closer == CLOSE_OBJECT and "key" or "value"
                            else
                              scanner.broken = true
                            end
                          end

                          -- Returns what stands for an unfinished token, which is never much longer than a value may be.
                          local function shorten(token)
                            if #token <= LONGEST_VALUE + 2 then
                              return token
                            end
                            return token:sub(1, 1) .. ("x"):rep(LONGEST_VALUE + 1) .. (is_escaped(token, #token + 1) and "\\" or "")
                          end

                          local function scan(scanner, piece)
                            local text, first = scanner.rest .. piece, 1
                            scanner.rest = ""
                            while first <= #text and not scanner.broken do
                              local last = end_of_token(text, first)
                              if not last then
                                scanner.rest = shorten(text:sub(first))
                                return
                              end
                              if not SPACE[text:byte(first)] then
                                take(scanner, text, first, last)
                              end
                              first = last + 1
                            end
                          end

                          local function is_whole(scanner)
                            return not scanner.broken and scanner.depth == 0 and scanner.expects == "comma" and scanner.rest == ""
                          end

                          local function header(handle, name)
                            return (handle:headers():get(name) or ""):lower()
                          end

                          local function is_compressed(handle)
                            local encoding = header(handle, "content-encoding")
                            return encoding ~= "" and encoding ~= "identity"
                          end

                          local REQUEST = new_field()

                          -- Waits for the whole of a request's body. Returns it, with a scanner that has read it.
                          local function scan_request(handle)
                            local buffer = handle:body()
                            local body = buffer and buffer:getBytes(0, buffer:length()) or ""
                            local scanner = new_scanner(REQUEST, MOST_REQUEST_TOKENS)
                            -- Spaces stand for a byte order mark, so that each value keeps its position.
                            scan(scanner, body:sub(1, 3) == "\239\187\191" and "   " .. body:sub(4) or body)
                            scan(scanner, " ")
                            return body, scanner
                          end

                          -- Amounts from the response, which is read as it passes. Only a final amount settles a call.
                          local LARGEST_EVENT = 32 * 1024 * 1024

                          local RESPONSE = new_field()
                          local TYPE, CHOICES, USAGE = field_at(RESPONSE, "type"), field_at(RESPONSE, "choices"), field_at(RESPONSE, "usage")

                          -- Anthropic's first event has its usage under message, and OpenAI's Responses have it under response.
                          local FIELDS = {}
                          for _, paths in pairs(AMOUNTS) do
                            for _, path in ipairs(paths) do
                              FIELDS[path] = {
                                plain = field_at(RESPONSE, path),
                                message = field_at(RESPONSE, "message." .. path),
                                response = field_at(RESPONSE, "response." .. path),
                              }
                            end
                          end

                          -- After one of these events the amount is known. Clients hang up without waiting for more.
                          local LAST_EVENTS = {
                            message_delta = true, message_stop = true,
                            ["response.completed"] = true, ["response.incomplete"] = true, ["response.failed"] = true,
                          }

                          -- Notes the numbers that a scanner found, and returns whether there were any. They are running
                          -- totals, so a later one replaces an earlier.
                          local function note(numbers, found, wrapper)
                            local any = false
                            for path, fields in pairs(FIELDS) do
                              local value = found[fields.plain] or found[fields[wrapper]]
                              if value and value.word ~= "null" then
                                local text = value.word or value.text or ""
                                -- What is no amount spoils the sum that it is a part of.
                                numbers[path] = text:find("^%d[%d.eE+-]*$") and tonumber(text) or math.huge
                                any = true
                              end
                            end
                            return any
                          end

                          local function write_amounts(handle, namespace, numbers)
                            for name, paths in pairs(AMOUNTS) do
                              local sum
                              for _, path in ipairs(paths) do
                                sum = numbers[path] and numbers[path] + (sum or 0) or sum
                              end
                              if sum and sum < math.huge then
                                handle:streamInfo():dynamicMetadata():set(namespace, name, ("%.17g"):format(sum))
                              end
                            end
                          end

                          local function read_json(handle)
                            local scanner = new_scanner(RESPONSE)
                            for chunk in handle:bodyChunks() do
                              scan(scanner, chunk:getBytes(0, chunk:length()))
                              if is_whole(scanner) then
                                local numbers = {}
                                note(numbers, scanner.found)
                                write_amounts(handle, "tollgate.amounts", numbers)
                              end
                            end
                          end

                          -- Returns whether the event holds nothing but usage.
                          local function read_event(handle, stream, event)
                            local scanner = new_scanner(RESPONSE)
                            for data in ("\n" .. event):gmatch("\ndata:([^\n]*)") do
                              scan(scanner, data .. "\n")
                            end
                            local found = is_whole(scanner) and scanner.found or {}
                            local kind = found[TYPE] and found[TYPE].text or ""
                            local wrapper = kind:match("^(message)_start$") or kind:match("^(response)%.")
                            stream.has_last_event = stream.has_last_event or wrapper ~= nil
                            if note(stream.numbers, found, wrapper) then
                              write_amounts(handle, "tollgate.at_least", stream.numbers)
                            end

                            local only_usage = found[USAGE] and found[USAGE].is_object and found[CHOICES] and found[CHOICES].is_empty
                            if only_usage or LAST_EVENTS[kind] or event:find("^%s*data: ?%[DONE%]") then
                              write_amounts(handle, "tollgate.amounts", stream.numbers)
                            end
                            return only_usage
                          end

                          -- Returns the events that a further piece of the stream completes, and holds on to the rest.
                          local function split_events(stream, piece)
                            local text, first, events = stream.tail .. piece, 1, {}
                            for after in text:gmatch("\n\r?\n()") do
                              events[#events + 1] = table.concat(stream.held) .. text:sub(first, after - 1)
                              stream.held = {}
                              stream.size = 0
                              first = after
                            end
                            -- The last two bytes may be the start of the blank line that ends an event.
                            local tail = math.max(first, #text - 1)
                            stream.held[#stream.held + 1] = text:sub(first, tail - 1)
                            stream.size = stream.size + tail - first
                            stream.tail = text:sub(tail)
                            return events
                          end

                          local function unfinished_event(stream)
                            return table.concat(stream.held) .. stream.tail
                          end

                          local function read_stream(handle)
                            local stream = {numbers = {}, held = {}, size = 0, tail = ""}
                            -- A client that did not ask for usage is not sent it, since choices[0] fails on that event.
                            local hides_usage = handle:streamInfo():dynamicMetadata():get("tollgate.usage") ~= nil
                            if hides_usage then
                              handle:headers():remove("content-length")
                            end
                            for chunk in handle:bodyChunks() do
                              local piece, shown = chunk:getBytes(0, chunk:length()), ""
                              for _, event in ipairs(split_events(stream, piece)) do
                                local only_usage = read_event(handle, stream, event)
                                if hides_usage and not only_usage then
                                  shown = shown .. event
                                end
                              end
                              if hides_usage then
                                -- Nothing may be held back that no blank line will follow.
                                local is_last = stream.size < 32 and unfinished_event(stream):find("data: ?%[DONE%]")
                                if is_last or stream.size > LARGEST_EVENT or piece:find("\r[^\n]") then
                                  shown = shown .. unfinished_event(stream)
                                  hides_usage = false
                                end
                                if shown ~= piece then
                                  chunk:setBytes(shown)
                                end
                              end
                              if stream.size > LARGEST_EVENT then
                                return
                              end
                            end
                            -- Only a response that the upstream ended comes this far. If its last event is missing, it failed midway.
                            read_event(handle, stream, unfinished_event(stream))
                            if not stream.has_last_event then
                              write_amounts(handle, "tollgate.amounts", stream.numbers)
                            end
                          end

                          function envoy_on_response(handle)
                            -- An error spends nothing, unless it says that it did.
                            if tonumber(header(handle, ":status")) >= 400 then
                              for name in pairs(AMOUNTS) do
                                handle:streamInfo():dynamicMetadata():set("tollgate.amounts", name, "0")
                              end
                            end
                            local kind = header(handle, "content-type"):match("^[^;%s]*")
                            if is_compressed(handle) then
                              handle:logWarn("tollgate: cannot read the amount in a compressed response")
                            elseif kind == "text/event-stream" then
                              read_stream(handle)
                            elseif kind:find("[/+]json$") then
                              read_json(handle)
                            end
                          end

                          -- OpenAI's completions state the usage of a stream only if the request asks for it.
                          local STREAM = field_at(REQUEST, "stream")
                          local OPTIONS = field_at(REQUEST, "stream_options")
                          local INCLUDE_USAGE = field_at(OPTIONS, "include_usage")

                          -- Returns a body that asks for usage, or nil if this one needs no change.
                          local function with_usage(body, found)
                            local function replace(value, text)
                              return body:sub(1, value.first - 1) .. text .. body:sub(value.last + 1)
                            end
                            local options, include = found[OPTIONS], found[INCLUDE_USAGE]
                            -- A lenient upstream takes 1 or "true" for true, so only a plain no is one.
                            local stream = found[STREAM]
                            if not stream or stream.word == "false" or stream.word == "null" then
                              return nil
                            elseif not options then
                              return replace(found[REQUEST], '{"stream_options":{"include_usage":true},')
                            elseif options.word == "null" then
                              return replace(options, '{"include_usage":true}')
                            elseif options.is_object and not include then
                              return replace(options, options.is_empty and '{"include_usage":true' or '{"include_usage":true,')
                            elseif include and include.word ~= "true" and (include.word or include.text) then
                              return replace(include, "true")
                            end
                          end

                          -- The path is read as loosely as an upstream might: decoded, and without a ;parameter.
                          local function is_for_completions(handle)
                            local path = header(handle, ":path"):match("^[^?]*")
                            path = path:gsub("%%(%x%x)", function(hex) return string.char(tonumber(hex, 16)) end)
                            return path:gsub(";[^/]*", ""):lower():find("/completions/*$")
                          end

                          -- body and scanner are nil if the request has not been read yet.
                          local function ask_for_usage(handle, body, scanner)
                            if not ASK_FOR_USAGE or header(handle, ":method") ~= "post" or not is_for_completions(handle) then
                              return
                            end
                            if not body then
                              body, scanner = scan_request(handle)
                            end
                            local asking = is_whole(scanner) and not scanner.unclear and with_usage(body, scanner.found)
                            if asking then
                              handle:body():setBytes(asking)
                              handle:headers():replace("content-length", tostring(#asking))
                              handle:streamInfo():dynamicMetadata():set("tollgate.usage", "asked", true)
                            end
                          end

                          function envoy_on_request(handle)
                            -- A compressed response could not be read.
                            handle:headers():replace("accept-encoding", "identity")
                            ask_for_usage(handle)
                          end
                      clear_route_cache: false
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
    # Serves the keys that verify JWTs.
    - name: tollgate_jwks
      load_assignment:
        cluster_name: tollgate_jwks
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: "127.0.0.1", port_value: 10001}}}
