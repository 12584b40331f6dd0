-- Replaces the ledger's book, unless another replica has since it was read.
--
-- KEYS   as in ledger_read.lua
-- ARGV   1  the time in a test, or 0
--        2  the epoch ('' for none), and 3 the revision, that were read
--        4  the epoch from now on
--        5  the book
-- Reply  1, or 0 on a conflict
local ledger = KEYS[1]
local epoch, revision = unpack(redis.call('HMGET', ledger, 'epoch', 'revision'))
if (epoch or '') ~= ARGV[2] or (revision or '0') ~= ARGV[3] then return 0 end

redis.call('HSET', ledger, 'epoch', ARGV[4], 'book', ARGV[5])
redis.call('HINCRBY', ledger, 'revision', 1)
if not epoch then
  redis.call('HSET', ledger, 'rounds', 0, 'last_round', string.format('%.0f', clock(tonumber(ARGV[1]))))
end
return 1
