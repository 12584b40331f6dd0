-- KEYS are as in table_write.lua, and the fields as in table_changes.lua.
redis.call('HSET', KEYS[4], 'noticed', table.concat(redis.call('TIME'), '.'))
return redis.call('HDEL', KEYS[4], 'lost')
