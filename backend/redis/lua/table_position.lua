-- Reads the policy table's position.
--
-- KEYS   as in table_write.lua
-- ARGV   nothing
-- Reply  the epoch ('' if there is none), the count of writes, and '' unless rows are lost
local epoch, writes, lost = unpack(redis.call('HMGET', KEYS[4], 'epoch', 'writes', 'lost'))
return {epoch or '', writes or '0', lost or ''}
