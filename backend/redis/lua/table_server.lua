-- Describes the server that holds the policy table. It is a script because proxies do not
-- pass INFO on.
--
-- KEYS   as in table_write.lua, only to choose the server
-- ARGV   nothing
-- Reply  the memory and persistence sections of INFO, as one text
return redis.call('INFO', 'memory') .. redis.call('INFO', 'persistence')
