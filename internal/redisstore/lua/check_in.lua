-- Marks the replica ARGV[1] as alive and returns how many are.
local LAPSE_MS = 5000

local now = math.floor(clock(tonumber(ARGV[2])) / 1000)
redis.call('ZADD', KEYS[1], now, ARGV[1])
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now - LAPSE_MS)
redis.call('PEXPIRE', KEYS[1], LAPSE_MS)
return redis.call('ZCARD', KEYS[1])
