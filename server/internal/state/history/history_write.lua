-- One history.Write. KEYS are the tables to change, the main one first, and last the
-- writer's mark. ARGV is the serial, the mark's lifetime in seconds, the expected header,
-- and then for each table its lifetime in milliseconds, a count, and that many ids and
-- values in turn. The first id is the header's. Returns 0 on a conflict.
local mark, FIRST_TABLE = KEYS[#KEYS], 4

if tonumber(redis.call('MGET', mark)[1] or 0) >= tonumber(ARGV[1]) then return 1 end
if (redis.call('HGET', KEYS[1], ARGV[FIRST_TABLE + 2]) or '') ~= ARGV[3] then return 0 end

-- Redis refuses only a script's first write when out of memory, so it is all or none.
redis.call('SETEX', mark, ARGV[2], ARGV[1])
local at = FIRST_TABLE
for i = 1, #KEYS - 1 do
  local last = at + 1 + 2 * ARGV[at + 1]
  redis.call('HSET', KEYS[i], unpack(ARGV, at + 2, last))
  redis.call('PEXPIRE', KEYS[i], ARGV[at])
  at = last + 1
end
return 1
