-- Goes before each script of the policy table that needs the time.
--
-- ARGV[1]  the time in Unix microseconds, or 0 for Redis's own. It is taken out of ARGV, and
--          the files that follow count their arguments without it.
local given_time = tonumber(table.remove(ARGV, 1))

-- Returns the time as seconds.microseconds.
local function now()
  if given_time == 0 then return table.concat(redis.call('TIME'), '.') end
  -- Times name epochs, so a later one must differ.
  given_time = given_time + 1
  return string.format('%.0f.%.0f', math.floor(given_time / 1e6), given_time % 1e6)
end

