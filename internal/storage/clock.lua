-- Redis's time in Unix microseconds, unless the caller gives one: in a test, or where TIME is refused.
local function clock(given)
  if given ~= 0 then return given end
  local time = redis.call('TIME')
  return time[1] * 1e6 + time[2]
end
