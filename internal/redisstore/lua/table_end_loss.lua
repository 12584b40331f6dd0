-- KEYS are as in table_write.lua, and the fields as in table_changes.lua.
redis.call('HSET', KEYS[4], 'noticed', 1)
return redis.call('HDEL', KEYS[4], 'lost')
