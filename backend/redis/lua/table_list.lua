-- KEYS are as in table_write.lua. Returns up to ARGV[3] keys from ARGV[1] to ARGV[2].
-- It is a script so that a proxy sends it to the server of the table's first key.
return redis.call('ZRANGEBYLEX', KEYS[2], ARGV[1], ARGV[2], 'LIMIT', 0, ARGV[3])
