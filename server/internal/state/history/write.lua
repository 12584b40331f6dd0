-- Replaces rows of one volume, unless another writer has changed it since they were read.
--
-- KEYS   the tables to change, the main one first
--        and last the marks: a hash of the highest serial that each writer has written here, and when
-- ARGV   1  the write's serial
--        2  the writer
--        3  the header that the volume must still have, or '' for none
--        4  the time for clock
--        5  1 if the tables are small enough to be copied
--        then for each table: its lifetime in milliseconds, a count, and that many ids
--        and rows in turn. The first id of the main table is the header's.
-- Reply  1 if the write is applied, now or earlier, or 0 on a conflict
local main, marks = KEYS[1], KEYS[#KEYS]
local serial, writer, expected_header = ARGV[1], ARGV[2], ARGV[3]
local may_copy = ARGV[5] == '1'
local FIRST_TABLE = 6
local header_id = ARGV[FIRST_TABLE + 2]

-- The mark is checked first. A write that has landed has also changed the header, and if
-- that were taken for a conflict, its usage would be added again.
local last_serial = (redis.call('HGET', marks, writer) or '0'):match('^%d+')
if tonumber(last_serial) >= tonumber(serial) then return 1 end

local header = redis.call('HGET', main, header_id) or ''
if header ~= expected_header then return 0 end

-- Redis refuses only a script's first write when out of memory, so it is all or none.
redis.call('HSET', marks, writer, string.format('%s %.0f', serial, clock(tonumber(ARGV[4])) / 1e6))
local at = FIRST_TABLE
for i = 1, #KEYS - 1 do
  local lifetime, count = ARGV[at], ARGV[at + 1]
  local last = at + 1 + 2 * count
  redis.call('HSET', KEYS[i], unpack(ARGV, at + 2, last))
  -- A table that an earlier release has given a TTL may have to keep one until the next patrol.
  if not persist(KEYS[i], 'hash', may_copy) then redis.call('PEXPIRE', KEYS[i], lifetime) end
  at = last + 1
end
return 1
