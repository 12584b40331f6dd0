-- One learning.Round. KEYS are a table's rows, their lapse times, and the times of
-- their announcements. ARGV is the clock, the cursor, the most rows, and then for each
-- swap its key, old and new values, lapse time and whether to announce it.
-- Returns the cursor, what each swap's row now holds, then announced keys and values.
local rows, lapses, announced = KEYS[1], KEYS[2], KEYS[3]
local PAGE, FIRST_SWAP, SWAP_SIZE = 256, 4, 5

local now, reply = clock(tonumber(ARGV[1])), {ARGV[2]}
local function digits(n) return string.format('%.0f', n) end
local function last_score(key) return tonumber(redis.call('ZRANGE', key, -1, -1, 'WITHSCORES')[2] or 0) end

if #ARGV >= FIRST_SWAP then
  -- Times keep rising if the table is lost, so that no reader's cursor is ahead.
  local stamp = math.max(now, last_score(announced))
  for i = FIRST_SWAP, #ARGV, SWAP_SIZE do
    local key = ARGV[i]
    local value = redis.call('HGET', rows, key)
    -- With no row, the writer's copy is the best there is.
    if not value or value == ARGV[i + 1] then
      value = ARGV[i + 2]
      redis.call('HSET', rows, key, value)
      redis.call('ZADD', lapses, ARGV[i + 3], key)
      if ARGV[i + 4] == '1' then
        stamp = stamp + 1
        redis.call('ZADD', announced, digits(stamp), key)
      end
    end
    reply[#reply + 1] = value
  end

  local spare = math.max(redis.call('ZCARD', lapses) - ARGV[3], redis.call('ZCOUNT', lapses, '-inf', digits(now)))
  if spare > 0 then
    local keys = redis.call('ZRANGE', lapses, 0, math.min(spare, PAGE) - 1)
    redis.call('HDEL', rows, unpack(keys))
    redis.call('ZREM', lapses, unpack(keys))
    redis.call('ZREM', announced, unpack(keys))
  end
  local lifetime = digits(math.max(last_score(lapses) - now, 0) / 1000 + 60000)
  for _, key in ipairs(KEYS) do redis.call('PEXPIRE', key, lifetime) end
end

local page = redis.call('ZRANGEBYSCORE', announced, '(' .. ARGV[2], '+inf', 'WITHSCORES', 'LIMIT', 0, PAGE)
for i = 1, #page, 2 do
  reply[1], reply[#reply + 1] = digits(page[i + 1]), page[i]
  reply[#reply + 1] = redis.call('HGET', rows, page[i]) or ''
end
return reply
