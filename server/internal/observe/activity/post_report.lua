-- Stores the report ARGV[3] of the replica ARGV[2], after the time in milliseconds and
-- a space. KEYS are the reports and their times. A report outlasts its replica, so that
-- the traffic of one that has stopped stays in the charts.
local KEEP_MS, MAX_REPORTS = 180000, 512
local reports, times = KEYS[1], KEYS[2]

local now = math.floor(clock(tonumber(ARGV[1])) / 1000)
redis.call('HSET', reports, ARGV[2], string.format('%.0f ', now) .. ARGV[3])
redis.call('ZADD', times, now, ARGV[2])

local spare = math.max(redis.call('ZCARD', times) - MAX_REPORTS, redis.call('ZCOUNT', times, '-inf', now - KEEP_MS))
if spare > 0 then
  local replicas = redis.call('ZRANGE', times, 0, math.min(spare, MAX_REPORTS) - 1)
  redis.call('HDEL', reports, unpack(replicas))
  redis.call('ZREM', times, unpack(replicas))
end
for _, key in ipairs(KEYS) do redis.call('PEXPIRE', key, KEEP_MS) end
return 1
