-- Reads the ledger, and counts a round in which the caller has written usage.
--
-- KEYS   1  the ledger: a hash of epoch, revision, book, rounds and last_round
-- ARGV   1  the time in a test, or 0
--        2  the epoch, and 3 the revision, of the book that the caller has
--        4  1 to count a round
-- Reply  the time, the revision, rounds and last_round as they were, 1 if a round was counted,
--        the epoch, and the book unless the caller has it. All are strings.
local ledger = KEYS[1]
local now = string.format('%.0f', clock(tonumber(ARGV[1])))
local epoch, revision, rounds, last_round = unpack(redis.call('HMGET', ledger, 'epoch', 'revision', 'rounds', 'last_round'))
if not epoch then return {now, '0', '0', '0', '0', '', ''} end

local counted = '0'
if ARGV[4] == '1' then
  -- Redis may be full or read-only, and the ledger must still be read.
  local result = redis.pcall('HSET', ledger, 'rounds', string.format('%.0f', rounds + 1), 'last_round', now)
  if type(result) == 'number' then counted = '1' end
end

local book = ''
if epoch ~= ARGV[2] or revision ~= ARGV[3] then book = redis.call('HGET', ledger, 'book') end
return {now, revision, rounds, last_round, counted, epoch, book}
