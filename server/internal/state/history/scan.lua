-- Reads the next few rows of a table. It is a script because proxies that pass scripts
-- do not all pass HSCAN.
--
-- KEYS   1  a volume's main table
-- ARGV   1  the cursor of the last reply, or 0
-- Reply  the next cursor, which is 0 at the end, and a list of ids and rows in turn
return redis.call('HSCAN', KEYS[1], ARGV[1], 'COUNT', 200)
