-- Marks the replica ARGV[1], which reads id@scope, as alive, and returns how many in
-- its scope are. Those of the first release give no scope, so they count in all.
local LAPSE_MS = 5000

local now = math.floor(clock(tonumber(ARGV[2])) / 1000)
redis.call('ZADD', KEYS[1], now, ARGV[1])
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now - LAPSE_MS)
redis.call('PEXPIRE', KEYS[1], LAPSE_MS)

local scope, count = ARGV[1]:match('@.*'), 0
for _, member in ipairs(redis.call('ZRANGE', KEYS[1], 0, -1)) do
  if (member:match('@.*') or scope) == scope then count = count + 1 end
end
return count
