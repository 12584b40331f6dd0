-- Redis's time in Unix microseconds, unless the caller gives one for a test.
local function clock(given)
  if given ~= 0 then return given end
  local time = redis.call('TIME')
  return time[1] * 1e6 + time[2]
end
