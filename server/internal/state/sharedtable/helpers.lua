-- This goes before the script of each shared table.

-- Lua would write a number of this size with an exponent, and lose its last digits.
local function digits(n)
  return string.format('%.0f', n)
end

local function last_score(key)
  return tonumber(redis.call('ZRANGE', key, -1, -1, 'WITHSCORES')[2] or 0)
end
