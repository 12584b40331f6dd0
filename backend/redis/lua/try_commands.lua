-- Tries the commands that Tollgate's scripts use, because Redis may not say which one it has
-- refused a script.
--
-- KEYS[1]  a key that nothing else uses
-- ARGV     nothing
-- Reply    each command that failed, and its error, in turn

local key = KEYS[1]
local failures = {}

local function try(command, ...)
  local reply = redis.pcall(command, ...)
  local has_failed = type(reply) == 'table' and reply.err
  if has_failed then
    failures[#failures + 1] = command
    failures[#failures + 1] = reply.err
  end
  return not has_failed
end

try('time')
try('info', 'cluster')
for _, command in ipairs({'mget', 'strlen', 'pttl', 'hgetall', 'hvals', 'zcard', 'llen'}) do
  try(command, key)
end
for _, command in ipairs({'expire', 'pexpire', 'hget', 'hmget', 'hdel', 'hscan', 'zrem'}) do
  try(command, key, 0)
end
for _, command in ipairs({'getrange', 'zcount', 'zrange', 'zrangebyscore', 'zremrangebyscore', 'lrange', 'ltrim'}) do
  try(command, key, 0, 0)
end
try('zrangebylex', key, '-', '+')

-- The rest would make a key with no TTL. Once the key holds a string that lapses, those that
-- are permitted change nothing that lasts.
if try('setex', key, 1, '') then
  for _, command in ipairs({'setrange', 'hset', 'hsetnx', 'hincrby', 'zadd', 'lpush'}) do
    try(command, key, 0, 0)
  end
end
return failures
