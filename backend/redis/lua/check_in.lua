-- Marks a replica as alive, and counts those of its scope.
--
-- KEYS[1]  a sorted set of the replicas, scored by the millisecond of their last check-in
-- ARGV[1]  this replica, as id@scope
-- ARGV[2]  the time for clock
-- Reply    how many replicas the scope has, this one included

-- A replica checks in each second, so it may miss a few before it is taken to have gone.
local LAPSE_MS = 5000

local replicas = KEYS[1]
local this_replica = ARGV[1]
local now_ms = math.floor(clock(tonumber(ARGV[2])) / 1000)

redis.call('ZADD', replicas, now_ms, this_replica)
redis.call('ZREMRANGEBYSCORE', replicas, '-inf', now_ms - LAPSE_MS)
redis.call('PEXPIRE', replicas, LAPSE_MS)

local scope = this_replica:match('@.*')
local count = 0
for _, replica in ipairs(redis.call('ZRANGE', replicas, 0, -1)) do
  -- Replicas of the first release give no scope, so they count in all.
  local its_scope = replica:match('@.*') or scope
  if its_scope == scope then count = count + 1 end
end
return count
