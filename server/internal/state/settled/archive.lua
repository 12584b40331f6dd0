-- Adds ids to one page of the archive. When the page holds twice the least that is kept, its
-- older half goes, so that most additions copy nothing.
--
-- KEYS[1]  the page: ids of a fixed size, end to end, oldest first
-- ARGV[1]  the ids to add, in the same form
-- ARGV[2]  the least bytes to keep
-- ARGV[3]  how many seconds the page lasts without an addition
local page = KEYS[1]
local least = tonumber(ARGV[2])

-- This is APPEND, in commands that the documented ACL allows.
local size = redis.call('SETRANGE', page, redis.call('STRLEN', page), ARGV[1])
if size >= 2 * least then
  redis.call('SETEX', page, ARGV[3], redis.call('GETRANGE', page, size - least, -1))
else
  redis.call('EXPIRE', page, ARGV[3])
end
return 0
