-- Says which rows of the policy table have changed since a cursor, and whether any have vanished.
--
-- KEYS     as in table_write.lua
-- ARGV[1]  an earlier cursor, which is an epoch and a count of writes, or ''
-- Reply    the present cursor; 'known' or 'unknown', for the changes since the earlier one;
--          'lost' or 'kept', for the rows; and then the keys of any known changes
--
-- A loss is recorded in fields of the position, so that replicas which start later know of it too:
--   lost     rows have vanished, and table_end_loss.lua has not run since
--   noticed  a time, written as an epoch is. The end of any epoch begun by then is accounted for
--   marked   the values and the index were given MARK, so one that lacks it has been evicted

local MARK = '\0' -- It sorts before every row, so it is never listed.

local values = KEYS[1]
local index = KEYS[2]
local log = KEYS[3]
local position = KEYS[4]
local old_cursor = ARGV[1]

local function now()
  return table.concat(redis.call('TIME'), '.')
end

-- What follows the dot is not padded, so a time cannot be compared as a decimal.
local function in_microseconds(time)
  local seconds, microseconds = time:match('(%d+)%.(%d+)')
  return seconds * 1e6 + microseconds
end

-- Sets fields of the position, and returns whether it could. Redis may be full or read-only,
-- and changes must still be read.
local function record(...)
  return type(redis.pcall('HSET', position, ...)) == 'number'
end

local epoch, writes, lost, noticed, marked =
  unpack(redis.call('HMGET', position, 'epoch', 'writes', 'lost', 'noticed', 'marked'))
epoch = epoch or ''
writes = writes or '0'
local old_epoch, old_writes = old_cursor:match('(.*) (%d+)')
local has_marks = redis.call('HGET', values, MARK) and redis.call('ZRANGEBYLEX', index, '[' .. MARK, '[' .. MARK)[1]

-- Rows vanish in three ways. Redis comes back empty, and the caller's epoch has ended.
local ended = false
if old_epoch and old_epoch ~= '' and old_epoch ~= epoch then
  local is_accounted_for = noticed and in_microseconds(noticed) >= in_microseconds(old_epoch)
  ended = not is_accounted_for
end
-- Or it comes back with an older copy, which has fewer writes than the caller has seen.
local rewound = old_epoch == epoch and writes - old_writes < 0
-- Or it evicts the values or the index.
local evicted = marked and not has_marks

if has_marks and not marked then
  -- Only the position has gone, and the rows are all there.
  record('noticed', now(), 'marked', 1)
elseif ended or rewound or evicted then
  lost = record('lost', 1, 'noticed', now())
  -- If that cannot be recorded, the caller keeps its cursor, and so finds the loss again.
  if not lost then return {old_cursor, 'unknown', 'lost'} end
  if not ended then
    -- A new epoch has every replica read its rows again.
    epoch = now()
    record('epoch', epoch)
  end
end

if epoch ~= '' and not has_marks then
  local is_writable = record('marked', 1)
  if is_writable then
    redis.call('HSET', values, MARK, '1')
    redis.call('ZADD', index, 0, MARK)
  end
end

local cursor = epoch .. ' ' .. writes
local rows = lost and 'lost' or 'kept'
if cursor == old_cursor then return {cursor, 'known', rows} end
if old_epoch ~= epoch then return {cursor, 'unknown', rows} end

-- The log holds only the latest writes.
local missed = writes - old_writes
if missed <= 0 or missed > redis.call('LLEN', log) then return {cursor, 'unknown', rows} end
return {cursor, 'known', rows, unpack(redis.call('LRANGE', log, 0, missed - 1))}
