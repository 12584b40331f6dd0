-- KEYS are a table's values, sorted index, change log and position in that log.
-- ARGV holds keys and values in turn; an empty value deletes.
local LOG_LENGTH = 1000

-- First, because Redis refuses only a script's first write when out of memory.
-- The epoch tells readers when the table has been lost and begun again.
redis.call('HSETNX', KEYS[4], 'epoch', table.concat(redis.call('TIME'), '.'))
for i = 1, #ARGV, 2 do
  local key, value = ARGV[i], ARGV[i + 1]
  if value == '' then
    redis.call('HDEL', KEYS[1], key)
    redis.call('ZREM', KEYS[2], key)
  else
    redis.call('HSET', KEYS[1], key, value)
    redis.call('ZADD', KEYS[2], 0, key)
  end
  redis.call('LPUSH', KEYS[3], key)
end
redis.call('LTRIM', KEYS[3], 0, LOG_LENGTH - 1)
return redis.call('HINCRBY', KEYS[4], 'writes', #ARGV / 2)
