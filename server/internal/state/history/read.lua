-- Reads rows from several tables of one volume, all at one instant.
--
-- KEYS   1  the volume's main table, which is there only to choose the server
--        then the tables to read
-- ARGV   for each table to read: a count, and that many ids
-- Reply  for each table to read: a list of its rows, with nil for any that does not exist
local reply = {}
local at = 1
for i = 2, #KEYS do
  local last = at + ARGV[at]
  reply[i - 1] = redis.call('HMGET', KEYS[i], unpack(ARGV, at + 1, last))
  at = last + 1
end
return reply
