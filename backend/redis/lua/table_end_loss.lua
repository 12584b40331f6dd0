-- Accepts the policy table as it is. table_changes.lua explains the fields.
--
-- KEYS   as in table_write.lua
-- ARGV   nothing
-- Reply  1 if rows were lost, and otherwise 0

-- This keeps a replica that has yet to see the same loss from recording it again.
redis.call('HSET', KEYS[4], 'noticed', table.concat(redis.call('TIME'), '.'))
return redis.call('HDEL', KEYS[4], 'lost')
