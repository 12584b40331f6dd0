-- Accepts the policy table as it is. table_changes.lua explains the fields.
--
-- KEYS   as in table_write.lua
-- ARGV   nothing
-- Reply  1 if rows were lost, and otherwise 0

local position = KEYS[4]
local ended_at = now()

-- These keep a replica that has yet to see the same loss, or its end, from recording it again.
redis.call('HSET', position, 'noticed', ended_at)
local was_lost = redis.call('HDEL', position, 'lost')
if was_lost == 0 then
  -- A recorded loss keeps its time, which replicas go by even if Redis's clock has stepped back.
  redis.call('HSET', position, 'since', ended_at)
end
return was_lost
