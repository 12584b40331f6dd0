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
