-- Tells the time without TIME. A key holds the instant at which it expires, so the time is
-- that less its TTL. Whoever makes the key sets this clock, and Redis's own then drives it.
--
-- KEYS[1]  the key
-- ARGV[1]  the caller's idea of the time, in Unix milliseconds
-- Reply    the time in Unix milliseconds, as text
local LIFE_SECONDS = 3600
local LIFE_MS = LIFE_SECONDS * 1000

local key = KEYS[1]
local expires = tonumber(redis.call('MGET', key)[1] or '')
local left = redis.call('PTTL', key)

local now
if expires and left > 0 then
  now = expires - left
else
  now = tonumber(ARGV[1])
  left = 0
end
if left < LIFE_MS / 2 then
  redis.call('SETEX', key, LIFE_SECONDS, string.format('%.0f', now + LIFE_MS))
end
return string.format('%.0f', now)
