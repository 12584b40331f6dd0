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
