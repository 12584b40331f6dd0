-- KEYS are as in table_write.lua, and ARGV[1] is an earlier cursor. Returns the present
-- cursor, whether the changes since are known, whether rows are lost, and the changed keys.
--
-- A loss is recorded in the position, so that replicas which start later know of it too:
--   lost     rows have vanished, and table_end_loss.lua has not run since
--   noticed  a time, written as an epoch is. The end of any epoch begun by then is accounted for
--   marked   the values and the index hold MARK, so one that lacks it was evicted
local MARK = '\0' -- it sorts before every row, so it is never listed

local position = redis.call('HMGET', KEYS[4], 'epoch', 'writes', 'lost', 'noticed', 'marked')
local epoch, writes = position[1] or '', position[2] or '0'
local lost, noticed, marked = position[3], position[4], position[5]
local old_epoch, old_writes = ARGV[1]:match('(.*) (%d+)')

local function now() return table.concat(redis.call('TIME'), '.') end
local function micros(time)
  local seconds, rest = time:match('(%d+)%.(%d+)')
  return seconds * 1e6 + rest
end

local whole = redis.call('HGET', KEYS[1], MARK) and redis.call('ZRANGEBYLEX', KEYS[2], '[' .. MARK, '[' .. MARK)[1]
local ended = old_epoch and old_epoch ~= '' and old_epoch ~= epoch and not (noticed and micros(noticed) >= micros(old_epoch))
local rewound = old_epoch == epoch and writes - old_writes < 0
local evicted = marked and not whole

-- Redis may be full or read-only, and changes must still be read.
local function record(...) return type(redis.pcall('HSET', KEYS[4], ...)) == 'number' end

if whole and not marked then
  record('noticed', now(), 'marked', 1) -- only the position went
elseif ended or rewound or evicted then
  lost = record('lost', 1, 'noticed', now())
  if not lost then return {ARGV[1], 'unknown', 'lost'} end
  if not ended then
    epoch = now() -- so that every replica reads its rows again
    record('epoch', epoch)
  end
end
if epoch ~= '' and not whole and record('marked', 1) then
  redis.call('HSET', KEYS[1], MARK, '1')
  redis.call('ZADD', KEYS[2], 0, MARK)
end

local cursor, state = epoch .. ' ' .. writes, lost and 'lost' or 'kept'
if cursor == ARGV[1] then return {cursor, 'known', state} end
local missed = old_epoch == epoch and writes - old_writes or 0
if missed <= 0 or missed > redis.call('LLEN', KEYS[3]) then return {cursor, 'unknown', state} end
return {cursor, 'known', state, unpack(redis.call('LRANGE', KEYS[3], 0, missed - 1))}
