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
  if not found[STREAM] or found[STREAM].word ~= "true" then
    return nil
  elseif not options then
    return replace(found[REQUEST], '{"stream_options":{"include_usage":true},')
  elseif options.word == "null" then
    return replace(options, '{"include_usage":true}')
  elseif options.is_object and not include then
    return replace(options, options.is_empty and '{"include_usage":true' or '{"include_usage":true,')
  elseif include and (include.word == "false" or include.word == "null") then
    return replace(include, "true")
  end
end

-- body and scanner are nil if the request has not been read yet.
local function ask_for_usage(handle, body, scanner)
  local path = handle:headers():get(":path") or ""
  if not ASK_FOR_USAGE or header(handle, ":method") ~= "post" or not path:match("^[^?]*"):find("/completions/?$") then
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
