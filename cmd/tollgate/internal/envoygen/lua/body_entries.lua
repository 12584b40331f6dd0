-- Entries from the request. A body that the upstream might read otherwise is refused.
local needs_json = false
for _, entry in ipairs(ENTRIES) do
  entry.field = field_at(REQUEST, entry.path)
  needs_json = needs_json or not entry.optional
end

local CHARSETS = {["utf-8"] = true, utf8 = true, ["us-ascii"] = true, ["iso-8859-1"] = true}

local function refuse(handle, status, reason)
  handle:respond({[":status"] = status, ["content-type"] = "text/plain"}, reason .. "\n")
end

-- Returns an entry's value: "" if there is none, and nil if it cannot be one.
local function text_of(value)
  if not value or value.word == "null" then
    return ""
  end
  -- 4e3 and 4000.0 are 4000, for a rule as for the upstream.
  local number = value.word and value.word:find("[.eE]") and tonumber(value.word)
  if number then
    return ("%.15g"):format(number)
  end
  local text = value.word or value.text
  return text and not text:find("%c") and text or nil
end

local function check_body(handle, body, scanner)
  local kind = header(handle, "content-type")
  if is_compressed(handle) then
    refuse(handle, "415", "the request's body must not be compressed")
  end
  if scanner.tokens_left < 0 then
    refuse(handle, "413", "the request's body has too many values")
  end
  if is_whole(scanner) and scanner.found[REQUEST].is_object then
    for charset in kind:gmatch('charset%s*=%s*"?([^%s";,]*)') do
      if not CHARSETS[charset] then
        refuse(handle, "415", "the request's body must be in UTF-8")
      end
    end
    -- One text can be both JSON and a form, with other values in each.
    if kind:find("multipart/") or (kind:find("urlencoded") and body:find("&", 1, true)) then
      refuse(handle, "415", "JSON must be sent as application/json")
    end
    if scanner.unclear then
      refuse(handle, "400", "the key " .. scanner.unclear .. " must be given once, in just that spelling")
    end
    return
  end
  -- These bytes can come before the brace in UTF-16 and UTF-32.
  local looks_like_json = kind:find("/json") or body:find("^[%s%z\187\191\239\254\255]*{")
  if needs_json or (looks_like_json and not is_whole(scanner)) then
    refuse(handle, "400", "the request's body must be a JSON object")
  end
end

-- Returns what scan_request does, or nothing if there is no body.
local function read_entries(handle)
  -- What follows the opening of a WebSocket is no body, and never ends.
  if header(handle, "upgrade") ~= "" and header(handle, ":method") == "get" then
    return
  end
  local body, scanner = scan_request(handle)
  if body == "" then
    return
  end
  check_body(handle, body, scanner)
  for _, entry in ipairs(ENTRIES) do
    local text = text_of(scanner.found[entry.field])
    if not text then
      refuse(handle, "400", entry.path .. " must be a number, true, false or one line of under 1,024 bytes")
    elseif text ~= "" then
      handle:streamInfo():dynamicMetadata():set("tollgate.body", entry.path, text)
    end
  end
  return body, scanner
end
