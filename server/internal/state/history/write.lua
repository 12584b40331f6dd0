-- Replaces rows of one volume, unless another writer has changed it since they were read.
--
-- KEYS   the tables to change, the main one first
--        and last the writer's mark, which holds the highest serial that it has written here
-- ARGV   1  the write's serial
--        2  the mark's lifetime in seconds
--        3  the header that the volume must still have, or '' for none
--        then for each table: its lifetime in milliseconds, a count, and that many ids
--        and rows in turn. The first id of the main table is the header's.
-- Reply  1 if the write is applied, now or earlier, or 0 on a conflict
local main, mark = KEYS[1], KEYS[#KEYS]
local serial, mark_lifetime, expected_header = ARGV[1], ARGV[2], ARGV[3]
local FIRST_TABLE = 4
local header_id = ARGV[FIRST_TABLE + 2]

-- The mark is checked first. A write that has landed has also changed the header, and if
-- that were taken for a conflict, its usage would be added again.
local last_serial = redis.call('MGET', mark)[1] or 0
if tonumber(last_serial) >= tonumber(serial) then return 1 end

local header = redis.call('HGET', main, header_id) or ''
if header ~= expected_header then return 0 end

-- Redis refuses only a script's first write when out of memory, so it is all or none.
redis.call('SETEX', mark, mark_lifetime, serial)
local at = FIRST_TABLE
for i = 1, #KEYS - 1 do
  local lifetime, count = ARGV[at], ARGV[at + 1]
  local last = at + 1 + 2 * count
  redis.call('HSET', KEYS[i], unpack(ARGV, at + 2, last))
  redis.call('PEXPIRE', KEYS[i], lifetime)
  at = last + 1
end
return 1
