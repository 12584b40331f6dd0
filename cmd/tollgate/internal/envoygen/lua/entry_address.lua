-- Returns the client's IPv4 address, or the IPv6 network of its first bits.
local function address(request, bits)
  local peer = request:streamInfo():downstreamRemoteAddress()
  local v4 = peer:match("^([%d.]+):") or peer:match("^%[::ffff:(%d+%.[%d.]+)%]")
  local v6 = peer:match("^%[([%x:]+)[%%%]]")
  if v4 or not v6 or bits == 128 then return v4 or v6 end

  local _, written = v6:gsub("%x+", "")
  local groups = {}
  for group in v6:gsub("::", ":" .. ("0:"):rep(8 - written)):gmatch("%x+") do
    local step = 2 ^ math.min(math.max(16 * (#groups + 1) - bits, 0), 16)
    groups[#groups + 1] = string.format("%x", math.floor(tonumber(group, 16) / step) * step)
  end
  while groups[#groups] == "0" do groups[#groups] = nil end
  return table.concat(groups, ":") .. (#groups < 8 and "::/" or "/") .. bits
end
