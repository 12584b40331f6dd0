-- KEYS are a volume's main table, and then the tables to read. ARGV holds, for each
-- of those, a count and that many ids. Returns a list of values for each.
local reply, at = {}, 1
for i = 2, #KEYS do
  local last = at + ARGV[at]
  reply[i - 1] = redis.call('HMGET', KEYS[i], unpack(ARGV, at + 1, last))
  at = last + 1
end
return reply
