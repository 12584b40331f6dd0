-- Takes any TTLs off one volume's tables, and forgets the writers that have left it.
--
-- KEYS   the volume's tables, the main one first, and last its marks
-- ARGV   1  the time for clock
--        2  how many seconds a mark is needed for
-- Reply  what PTTL said of each table beforehand
local ttls = {}
for i = 1, #KEYS - 1 do
  ttls[i] = redis.call('PTTL', KEYS[i])
  -- A Redis that is full may refuse the copy, and the table then keeps its TTL for now.
  if ttls[i] > 0 then pcall(persist, KEYS[i], 'hash', true) end
end

local marks = KEYS[#KEYS]
local oldest = clock(tonumber(ARGV[1])) / 1e6 - ARGV[2]
local writers = redis.call('HGETALL', marks)
for i = 1, #writers, 2 do
  local written_at = tonumber(writers[i + 1]:match(' (%d+)$') or 0)
  if written_at < oldest then redis.pcall('HDEL', marks, writers[i]) end
end
return ttls
