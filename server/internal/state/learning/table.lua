-- One exchange with a table of what is learned: it makes a replica's swaps, and returns
-- a page of the rows that were announced.
--
-- KEYS   1  a hash of the rows
--        2  the rows' keys, by when they lapse
--        3  the keys of announced rows, by the stamp of their last announcement
-- ARGV   1  the time in a test, or 0
--        2  the cursor: the last stamp that the replica has read
--        3  the most rows
--        then for each swap: the key, its old value, its new value, when that lapses,
--        and 1 to announce it or else 0
-- Reply  the new cursor, what each swap's row holds, and then each announced key and its
--        value. All are strings.
--
-- Times are Unix microseconds. A stamp is a time too, but no two announcements share one.
local rows, lapses, announced = KEYS[1], KEYS[2], KEYS[3]
local cursor = ARGV[2]
local most_rows = tonumber(ARGV[3])
local FIRST_SWAP, SWAP_SIZE = 4, 5
local PAGE = 256
local SPARE_MILLISECONDS = 60000
local REPLY_CURSOR = 1

local now = clock(tonumber(ARGV[1]))

-- Drops the rows that have lapsed, or those that lapse soonest if there are too many.
-- A page at a time keeps the script short, and is more than one exchange can add.
local function trim()
  local excess = redis.call('ZCARD', lapses) - most_rows
  local lapsed = redis.call('ZCOUNT', lapses, '-inf', digits(now))
  local count = math.min(math.max(excess, lapsed), PAGE)
  if count <= 0 then return end
  local keys = redis.call('ZRANGE', lapses, 0, count - 1)
  redis.call('HDEL', rows, unpack(keys))
  redis.call('ZREM', lapses, unpack(keys))
  redis.call('ZREM', announced, unpack(keys))
end

local reply = {cursor}

if #ARGV >= FIRST_SWAP then
  -- Stamps follow the clock, so they keep rising if the table is lost, and no replica's
  -- cursor is ahead of them.
  local stamp = math.max(now, last_score(announced))
  for i = FIRST_SWAP, #ARGV, SWAP_SIZE do
    local key, old, new, lapses_at, announce = unpack(ARGV, i, i + SWAP_SIZE - 1)
    local value = redis.call('HGET', rows, key)
    -- With no row, the writer's copy is the best there is.
    if not value or value == old then
      value = new
      redis.call('HSET', rows, key, value)
      redis.call('ZADD', lapses, lapses_at, key)
      if announce == '1' then
        stamp = stamp + 1
        redis.call('ZADD', announced, digits(stamp), key)
      end
    end
    reply[#reply + 1] = value
  end
  trim()

  -- The keys lapse together, soon after the last row does.
  local lifetime = digits(math.max(last_score(lapses) - now, 0) / 1000 + SPARE_MILLISECONDS)
  for _, key in ipairs(KEYS) do
    redis.call('PEXPIRE', key, lifetime)
  end
end

local page = redis.call('ZRANGEBYSCORE', announced, '(' .. cursor, '+inf', 'WITHSCORES', 'LIMIT', 0, PAGE)
for i = 1, #page, 2 do
  local key, stamp = page[i], page[i + 1]
  reply[REPLY_CURSOR] = digits(stamp)
  reply[#reply + 1] = key
  reply[#reply + 1] = redis.call('HGET', rows, key) or ''
end
return reply
