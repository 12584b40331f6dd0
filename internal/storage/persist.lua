-- Takes the TTL off a hash or a sorted set, so that a volatile-* policy cannot evict it.
-- Earlier releases give their keys one at each write.
--
-- The documented ACL has no PERSIST. Without it the key is deleted and written again, which
-- takes time in proportion to its size, and so is done only if may_copy is set. Nothing can come
-- between the steps, and Redis refuses no write for want of memory once a script has made one.
--
-- Returns whether the key is left with no TTL.
local function persist(key, kind, may_copy)
  if redis.call('PTTL', key) < 0 then return true end
  -- Asking first keeps a refusal out of the ACL log. Redis 6.2 cannot be asked.
  local could_ask, is_allowed = pcall(function() return redis.acl_check_cmd('PERSIST', key) end)
  if could_ask and is_allowed then
    redis.call('PERSIST', key)
    return true
  end
  if not may_copy then return false end

  local STEP = 1000 -- unpack takes only so many
  local items, write
  if kind == 'hash' then
    items = redis.call('HGETALL', key)
    write = 'HSET'
  else
    items = redis.call('ZRANGE', key, 0, -1, 'WITHSCORES')
    write = 'ZADD'
    for i = 1, #items, 2 do
      items[i], items[i + 1] = items[i + 1], items[i]
    end
  end
  -- This changes nothing. If the write is not permitted, it fails while the key is still there.
  redis.call(write, key, items[1], items[2])
  redis.call('PEXPIRE', key, 0)
  for first = 1, #items, STEP do
    redis.call(write, key, unpack(items, first, math.min(first + STEP - 1, #items)))
  end
  return true
end
