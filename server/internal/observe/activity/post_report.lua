-- Stores a replica's console report, and drops the reports that are too old or too many.
--
-- KEYS[1]  a hash from a replica's id to the time in milliseconds, a space and its report
-- KEYS[2]  a sorted set of the same ids, by that time
-- ARGV[1]  the time in microseconds, or 0 for Redis's own
-- ARGV[2]  the replica's id
-- ARGV[3]  its report
-- Reply    1

-- A report outlasts its replica, so that the traffic of one that has stopped stays in the charts.
local KEEP_MS = 180000
local MAX_REPORTS = 512

local reports = KEYS[1]
local times = KEYS[2]
local now = math.floor(clock(tonumber(ARGV[1])) / 1000)
local replica = ARGV[2]
local report = ARGV[3]

redis.call('HSET', reports, replica, string.format('%.0f ', now) .. report)
redis.call('ZADD', times, now, replica)

local too_many = redis.call('ZCARD', times) - MAX_REPORTS
local too_old = redis.call('ZCOUNT', times, '-inf', now - KEEP_MS)
local spare = math.max(too_many, too_old)
if spare > 0 then
  -- unpack can pass only so many values. Any that are left go at the next post.
  local oldest = redis.call('ZRANGE', times, 0, math.min(spare, MAX_REPORTS) - 1)
  redis.call('HDEL', reports, unpack(oldest))
  redis.call('ZREM', times, unpack(oldest))
end

-- Once every replica has stopped, nobody is left to drop the last reports.
redis.call('PEXPIRE', reports, KEEP_MS)
redis.call('PEXPIRE', times, KEEP_MS)
return 1
