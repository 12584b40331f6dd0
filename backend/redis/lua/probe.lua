-- Writes a key for two seconds, to see whether its server takes writes.
--
-- KEYS[1]  the key
-- ARGV     nothing
-- Reply    'written'
redis.call('SETEX', KEYS[1], 2, '')
return 'written'
