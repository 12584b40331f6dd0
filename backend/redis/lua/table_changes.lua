-- Says which rows of the policy table have changed since a cursor, and whether any have vanished.
--
-- KEYS     as in table_write.lua
-- ARGV[1]  an earlier cursor, or ''. It is an epoch and a count of writes, and during a loss
--          also the fields since and had, each after a bar
-- Reply    the present cursor; 'known' or 'unknown', for the changes since the earlier one;
--          'lost' or 'kept', for the rows; and then the keys of any known changes
--
-- A loss is recorded in fields of the position, so that replicas which start later know of it too:
--   lost     rows have vanished, and table_end_loss.lua has not run since
--   noticed  a time, written as an epoch is. The end of any epoch begun by then is accounted for
--   marked   the values and the index were given MARK, so one that lacks it has been evicted
--   since    when a loss was last recorded or ended. It stays when lost is deleted
--   had      the epoch and the count of writes that the table had before the loss
--
-- Redis can lose that record as it lost the rows. So every caller's cursor has a copy, and a
-- caller records the loss again unless it finds proof that the loss was ended.

local MARK = '\0' -- It sorts before every row, so it is never listed.
-- MARK has one of these among the values, so that a loss outlasts the position's eviction.
local WHOLE, LACKING = '1', 'lost'

local values = KEYS[1]
local index = KEYS[2]
local log = KEYS[3]
local position = KEYS[4]
local old_cursor = ARGV[1]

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

local epoch, writes, lost, noticed, marked, since, had =
  unpack(redis.call('HMGET', position, 'epoch', 'writes', 'lost', 'noticed', 'marked', 'since', 'had'))
epoch = epoch or ''
writes = writes or '0'
local old_epoch, old_writes = old_cursor:match('^(%S*) (%d+)')
local old_since, old_had = old_cursor:match('|(.*)|(.*)')
local values_mark = redis.call('HGET', values, MARK)
local index_mark = redis.call('ZRANGEBYLEX', index, '[' .. MARK, '[' .. MARK)[1]
local has_marks = values_mark and index_mark

-- Says whether Redis has been started from a snapshot with all that it had before the caller's loss.
local function is_restored()
  if epoch == '' or not has_marks then return false end
  local had_epoch, had_writes = old_had:match('^(%S+) (%d+)')
  if not had_epoch then
    -- Nobody saw what it had, so any table from before the loss will do.
    return in_microseconds(epoch) < in_microseconds(old_since)
  end
  return epoch == had_epoch and writes - had_writes >= 0
end

-- Rows vanish in three ways. Redis comes back empty, and the caller's epoch has ended.
local ended = false
if old_epoch and old_epoch ~= '' and old_epoch ~= epoch then
  local is_accounted_for = noticed and in_microseconds(noticed) >= in_microseconds(old_epoch)
  ended = not is_accounted_for
end
-- Or it comes back with an older copy, which has fewer writes than the caller has seen.
local rewound = old_epoch == epoch and writes - old_writes < 0
-- Or it evicts the values or the index.
local evicted = (marked or values_mark or index_mark) and not has_marks

-- The record of an earlier loss can vanish too.
local only_position_gone = has_marks and not marked
local forgotten = false
if not lost then
  local was_ended = old_since and since and in_microseconds(since) >= in_microseconds(old_since)
  local caller_remembers = old_since and not was_ended and not is_restored()
  local values_remember = only_position_gone and values_mark == LACKING and not since
  forgotten = caller_remembers or values_remember
end

-- What the caller last saw of a table that had any writes.
local last_seen = old_had or ''
if old_epoch and old_epoch ~= '' then last_seen = old_epoch .. ' ' .. old_writes end

local rows_vanished = (ended or rewound or evicted) and not only_position_gone
if rows_vanished or forgotten then
  since = now()
  had = last_seen
  lost = record('lost', 1, 'noticed', since, 'since', since, 'had', had)
  -- If that cannot be recorded, the caller keeps its cursor, and so finds the loss again.
  if not lost then return {old_cursor, 'unknown', 'lost'} end
  if rows_vanished and not ended then
    -- A new epoch has every replica read its rows again.
    epoch = now()
    record('epoch', epoch)
  end
elseif lost and not since then
  -- An earlier release has recorded the loss.
  since = now()
  had = last_seen
  record('since', since, 'had', had)
end

if only_position_gone then
  -- The rows are all there. Without an epoch, nobody would notice if they went later.
  record('noticed', now(), 'marked', 1)
  if epoch == '' then
    local begun = now()
    if record('epoch', begun) then epoch = begun end
  end
end

local due_mark = lost and LACKING or WHOLE
local is_begun = epoch ~= '' or values_mark or index_mark
if is_begun and (values_mark ~= due_mark or not index_mark) then
  local is_writable = record('marked', 1)
  if is_writable then
    redis.call('HSET', values, MARK, due_mark)
    redis.call('ZADD', index, 0, MARK)
  end
end

local cursor = epoch .. ' ' .. writes
local rows = 'kept'
if lost then
  cursor = cursor .. '|' .. since .. '|' .. (had or '')
  rows = 'lost'
end
if old_epoch ~= epoch then return {cursor, 'unknown', rows} end
if old_writes == writes then return {cursor, 'known', rows} end

-- The log holds only the latest writes.
local missed = writes - old_writes
if missed <= 0 or missed > redis.call('LLEN', log) then return {cursor, 'unknown', rows} end
return {cursor, 'known', rows, unpack(redis.call('LRANGE', log, 0, missed - 1))}
