local function unescape(text)
  local function byte(hex) return string.char(tonumber(hex, 16)) end
  return (text:gsub("%+", " "):gsub("%%(%x%x)", byte))
end

-- Returns a query parameter. A repeat is refused, since the API might read the other.
local function query(request, name)
  local found
  for key, value in (request:headers():get(":path"):match("%?(.*)") or ""):gmatch("([^&=]+)=?([^&]*)") do
    if unescape(key) == name then
      if found then request:respond({[":status"] = "400"}, "repeated query parameter: " .. name) end
      found = unescape(value)
    end
  end
  return found
end
