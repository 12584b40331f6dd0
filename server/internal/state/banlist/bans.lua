-- One exchange of bans: it makes a replica's swaps, and returns a page of changes.
--
-- KEYS   1  a hash of each bucket's row, and of the fields EPOCH, LATEST and COPIED
--        2  the buckets, by when their bans end
--        3  the buckets, by when their bans are forgotten
--        4  the buckets, by the stamp of their last change
-- ARGV   1  the time in a test, or 0
--        2  the cursor: the last stamp that the replica has read
--        3  the most rows
--        then for each swap: the bucket, its new row, the revision that this replaces,
--        when the ban ends, when it is forgotten, and 1 if it may use the reserve or else 0
-- Reply  the time, the epoch, the new cursor, what each swap's row holds ('' for none),
--        and then each changed bucket and its row. All are strings.
--
-- Times are Unix microseconds. A stamp is a time too, but no two changes share one.
local rows, ends, forgets, changes = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local cursor = ARGV[2]
local most_rows = tonumber(ARGV[3])
local FIRST_SWAP, SWAP_SIZE = 4, 6
local PAGE = 256
local SPARE_MILLISECONDS = 60000
local EPOCH, LATEST = 'epoch', 'latest' -- no bucket has these names, which are not hexadecimal
local COPIED, COPY_PAUSE = 'copied', 5e6 -- a further field: when a large key was last copied
local REPLY_EPOCH, REPLY_CURSOR = 2, 3

local now = clock(tonumber(ARGV[1]))

-- Drops the first few rows of an order whose time has come, and says if there were any.
local function drop(order, most)
  local buckets = redis.call('ZRANGEBYSCORE', order, '-inf', digits(now), 'LIMIT', 0, most)
  if #buckets == 0 then return false end
  redis.call('HDEL', rows, unpack(buckets))
  for i = 2, #KEYS do
    redis.call('ZREM', KEYS[i], unpack(buckets))
  end
  return true
end

-- In a full table, only a ban that has ended makes room. Failing that, there is a reserve as large again.
local function make_room(uses_reserve)
  local size = redis.call('ZCARD', ends)
  if size < most_rows or drop(ends, 1) then return true end
  return uses_reserve and size < 2 * most_rows
end

local function may_write(row, replaces, uses_reserve)
  if not row then return make_room(uses_reserve) end
  local revision = row:match('^%d+')
  -- A row with no revision is damaged, and any swap may replace it.
  return not revision or revision == replaces
end

-- Takes off the TTLs that an earlier release gives the keys at each of its writes.
local function keep_from_eviction()
  local is_small = redis.call('ZCARD', ends) <= PAGE
  for _, key in ipairs(KEYS) do
    if not persist(key, key == rows and 'hash' or 'zset', is_small) then
      -- It can only be copied, which holds up Redis, so one key is copied at a time, and seldom.
      local copied_at = tonumber(redis.call('HGET', rows, COPIED) or 0)
      if now - copied_at >= COPY_PAUSE then
        redis.call('HSET', rows, COPIED, digits(now))
        persist(key, key == rows and 'hash' or 'zset', true)
      elseif #ARGV >= FIRST_SWAP then
        redis.call('PEXPIRE', key, digits(math.max(last_score(forgets) - now, 0) / 1000 + SPARE_MILLISECONDS))
      end
    end
  end
end

local function expire_bans()
  drop(forgets, PAGE)
  if redis.call('ZCARD', forgets) > 0 then
    keep_from_eviction()
  elseif redis.call('PTTL', rows) == -1 then
    redis.call('PEXPIRE', rows, SPARE_MILLISECONDS)
  end
end

-- An allkeys-* policy can evict one of the orders, and a replica that starts would then miss bans.
-- One that has read them deletes the rest, so that the epoch ends and all write theirs again.
if cursor ~= '0' then
  local count = redis.call('ZCARD', changes)
  if redis.call('ZCARD', ends) ~= count or redis.call('ZCARD', forgets) ~= count then
    for _, key in ipairs(KEYS) do
      redis.call('PEXPIRE', key, 0)
    end
  end
end

local known = redis.call('HMGET', rows, EPOCH, LATEST)
local epoch, latest = known[1], known[2]
-- A cursor past the latest change means that Redis has gone back to an older copy.
-- A new epoch has every replica write its bans again.
if latest and tonumber(latest) < tonumber(cursor) then
  redis.call('HSET', rows, EPOCH, digits(math.max(now, epoch + 1)))
end

local reply = {digits(now), '', cursor}

if #ARGV >= FIRST_SWAP then
  redis.call('HSETNX', rows, EPOCH, digits(now))
  drop(forgets, PAGE)
  local stamp = math.max(now, tonumber(latest or 0))
  for i = FIRST_SWAP, #ARGV, SWAP_SIZE do
    local bucket, new_row, replaces, ends_at, forget_at, reserve = unpack(ARGV, i, i + SWAP_SIZE - 1)
    local row = redis.call('HGET', rows, bucket)
    if may_write(row, replaces, reserve == '1') then
      row = new_row
      stamp = stamp + 1
      redis.call('HSET', rows, bucket, row)
      redis.call('ZADD', ends, ends_at, bucket)
      redis.call('ZADD', forgets, forget_at, bucket)
      redis.call('ZADD', changes, digits(stamp), bucket)
    end
    reply[#reply + 1] = row or ''
  end
  redis.call('HSET', rows, LATEST, digits(stamp))
end

-- No key has a TTL while there are bans, since a volatile-* policy could then evict it.
-- Redis may be read-only, and bans must still be read.
pcall(expire_bans)

reply[REPLY_EPOCH] = redis.call('HGET', rows, EPOCH) or '0'
local page = redis.call('ZRANGEBYSCORE', changes, '(' .. cursor, '+inf', 'WITHSCORES', 'LIMIT', 0, PAGE)
for i = 1, #page, 2 do
  local bucket, stamp = page[i], page[i + 1]
  reply[REPLY_CURSOR] = digits(stamp)
  reply[#reply + 1] = bucket
  reply[#reply + 1] = redis.call('HGET', rows, bucket) or ''
end
return reply
