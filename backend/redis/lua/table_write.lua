-- Writes rows to the policy table.
--
-- KEYS[1]  the values: a hash by row key
-- KEYS[2]  the index: the row keys as a sorted set, for listing
-- KEYS[3]  the log: a list of the row keys last written, newest first
-- KEYS[4]  the position: a hash with these fields, and those that table_changes.lua adds
--            epoch   when the table was begun, as seconds.microseconds
--            writes  how many rows have been written
-- ARGV     each row's key and value in turn; an empty value deletes
-- Reply    writes, afterwards

local LOG_LENGTH = 1000

local values = KEYS[1]
local index = KEYS[2]
local log = KEYS[3]
local position = KEYS[4]

-- The epoch tells readers when the table has been lost and begun again. It goes first,
-- because Redis refuses only a script's first write when it is out of memory, and would
-- let a deletion through, and everything after it.
redis.call('HSETNX', position, 'epoch', now())
for i = 1, #ARGV, 2 do
  local key = ARGV[i]
  local value = ARGV[i + 1]
  if value == '' then
    redis.call('HDEL', values, key)
    redis.call('ZREM', index, key)
  else
    redis.call('HSET', values, key, value)
    -- With equal scores, the set is in the order of its keys.
    redis.call('ZADD', index, 0, key)
  end
  redis.call('LPUSH', log, key)
end
redis.call('LTRIM', log, 0, LOG_LENGTH - 1)
return redis.call('HINCRBY', position, 'writes', #ARGV / 2)
