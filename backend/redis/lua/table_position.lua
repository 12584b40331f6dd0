-- KEYS are as in table_write.lua, and the fields as in table_changes.lua.
local position = redis.call('HMGET', KEYS[4], 'epoch', 'writes', 'lost')
return {position[1] or '', position[2] or '0', position[3] or ''}
