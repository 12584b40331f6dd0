-- KEYS are as in table_write.lua, and ARGV[1] is an earlier cursor. Returns the
-- present cursor, whether the changes since are known, and their keys.
local position = redis.call('HMGET', KEYS[4], 'epoch', 'writes')
local epoch, writes = position[1] or '', position[2] or '0'
local cursor = epoch .. ' ' .. writes
if cursor == ARGV[1] then return {cursor, 'known'} end

local old_epoch, old_writes = ARGV[1]:match('(.*) (%d+)')
local missed = old_epoch == epoch and writes - old_writes or 0
if missed <= 0 or missed > redis.call('LLEN', KEYS[3]) then return {cursor, 'unknown'} end
return {cursor, 'known', unpack(redis.call('LRANGE', KEYS[3], 0, missed - 1))}
