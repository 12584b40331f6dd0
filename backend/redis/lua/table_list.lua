-- Lists the keys of the policy table's rows. It is a script so that a proxy sends it to the
-- server of the table's first key.
--
-- KEYS     as in table_write.lua
-- ARGV[1]  the lower bound, as ZRANGEBYLEX takes it
-- ARGV[2]  the upper bound, likewise
-- ARGV[3]  the most keys to return
-- Reply    the keys, in order
return redis.call('ZRANGEBYLEX', KEYS[2], ARGV[1], ARGV[2], 'LIMIT', 0, ARGV[3])
