-- One bans.Round. KEYS are the rows, and three orders of their buckets: by when the
-- ban ends, is forgotten, and last changed. ARGV is the clock, the cursor, the most
-- rows, and then for each swap its bucket, row, the revision it replaces and two times.
-- Returns the time, the epoch, the cursor, what each swap's row now holds, and then
-- changed buckets and their rows.
local rows, ends, forgets, changes = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local PAGE, FIRST_SWAP, SWAP_SIZE = 256, 4, 5
local EPOCH, LATEST = 'epoch', 'latest' -- fields of rows, which no bucket is named

local function digits(n) return string.format('%.0f', n) end
local function last_score(key) return tonumber(redis.call('ZRANGE', key, -1, -1, 'WITHSCORES')[2] or 0) end
local now = clock(tonumber(ARGV[1]))
local reply = {digits(now), '', ARGV[2]}

-- Drops the first few rows of an order whose time has come.
local function drop(order, most)
  local buckets = redis.call('ZRANGEBYSCORE', order, '-inf', digits(now), 'LIMIT', 0, most)
  if #buckets > 0 then
    redis.call('HDEL', rows, unpack(buckets))
    for i = 2, #KEYS do redis.call('ZREM', KEYS[i], unpack(buckets)) end
  end
  return #buckets > 0
end

-- A cursor past the latest change means that Redis has gone back to an older copy.
local known = redis.call('HMGET', rows, EPOCH, LATEST)
if known[2] and tonumber(known[2]) < tonumber(ARGV[2]) then
  redis.call('HSET', rows, EPOCH, digits(math.max(now, known[1] + 1)))
end

if #ARGV >= FIRST_SWAP then
  redis.call('HSETNX', rows, EPOCH, digits(now))
  drop(forgets, PAGE)
  local stamp = math.max(now, tonumber(known[2] or 0))
  for i = FIRST_SWAP, #ARGV, SWAP_SIZE do
    local bucket = ARGV[i]
    local row = redis.call('HGET', rows, bucket)
    if row and (row:match('^%d+') or ARGV[i + 2]) == ARGV[i + 2] or
      not row and (redis.call('ZCARD', ends) < tonumber(ARGV[3]) or drop(ends, 1)) then
      row, stamp = ARGV[i + 1], stamp + 1
      redis.call('HSET', rows, bucket, row)
      redis.call('ZADD', ends, ARGV[i + 3], bucket)
      redis.call('ZADD', forgets, ARGV[i + 4], bucket)
      redis.call('ZADD', changes, digits(stamp), bucket)
    end
    reply[#reply + 1] = row or ''
  end
  redis.call('HSET', rows, LATEST, digits(stamp))
  local lifetime = digits(math.max(last_score(forgets) - now, 0) / 1000 + 60000)
  for _, key in ipairs(KEYS) do redis.call('PEXPIRE', key, lifetime) end
end

reply[2] = redis.call('HGET', rows, EPOCH) or '0'
local page = redis.call('ZRANGEBYSCORE', changes, '(' .. ARGV[2], '+inf', 'WITHSCORES', 'LIMIT', 0, PAGE)
for i = 1, #page, 2 do
  reply[3], reply[#reply + 1] = digits(page[i + 1]), page[i]
  reply[#reply + 1] = redis.call('HGET', rows, page[i]) or ''
end
return reply
