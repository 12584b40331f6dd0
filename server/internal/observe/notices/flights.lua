-- Records the estimates of one bucket's calls, in a sorted set by when each stops counting.
--
-- KEYS[1]  the set
-- ARGV     the score under which members are dropped, the most members, the key's life in
--          milliseconds, and then a member and a score for each flight
--
-- It returns how many had no room. A flight's start and its landing may come from different
-- replicas in either order, and more than once. The lowest score wins, so none of that matters.
local set, most = KEYS[1], tonumber(ARGV[2])
redis.call('ZREMRANGEBYSCORE', set, '-inf', ARGV[1])

local size, refused = redis.call('ZCARD', set), 0
for i = 4, #ARGV, 2 do
  local member, score = ARGV[i], ARGV[i + 1]
  -- The documented ACL has no ZSCORE, so only adding a member shows whether it is new.
  local is_new = redis.call('ZADD', set, 'LT', score, member) == 1
  if is_new and size < most then
    size = size + 1
  elseif is_new then
    redis.call('ZREM', set, member)
    refused = refused + 1
  end
end
redis.call('PEXPIRE', set, ARGV[3])
return refused
