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
