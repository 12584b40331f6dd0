-- Decides a batch of calls in order, each all or nothing. Every key is read once
-- and written at most once, after the last call. protocol.go describes ARGV and
-- the reply.

local TAKE, REFUND, PEEK, RESET = 0, 2, 3, 4
local LEAKY_BUCKET = 1
local STATE, STATE_SIZE = '<ddddd', 40

local head, body = ARGV[1], ARGV[2]
local now, grace, position = unpack_at('<dd', head)
if now == 0 then
  local time = redis.call('TIME')
  now = time[1] * 1e6 + time[2]
end

local shapes, built = {}, {}
while position < #head do
  local algorithm, stepped, capacity, spent, period, price, gain, every, edge1, edge2, edge3
  algorithm, stepped, capacity, spent, period, price, gain, every, edge1, edge2, edge3, position =
    unpack_at('<BBddddddddd', head, position)
  built[algorithm] = built[algorithm] or algorithms[algorithm]()
  shapes[#shapes + 1] = {
    alg = built[algorithm], queues = algorithm == LEAKY_BUCKET, stepped = stepped == 1,
    capacity = capacity, spent = spent, period = period, price = price, gain = gain, every = every,
    edges = {edge1, edge2, edge3},
  }
end

-- unpack has room for a few thousand values.
local stored = redis.call('MGET', unpack(KEYS, 1, min(#KEYS, 2048)))
for first = 2049, #KEYS, 2048 do
  for i, value in ipairs(redis.call('MGET', unpack(KEYS, first, min(#KEYS, first + 2047)))) do
    stored[first + i - 1] = value
  end
end

local function load(value, alg)
  local used, at, aux, price, expires, log = 0, 0, 0, 0, 0, ''
  if value and alg.decode then
    used, at, aux, price, expires = alg.decode(value, now)
  elseif value and #value >= STATE_SIZE then
    used, at, aux, price, expires = unpack_at(STATE, value)
    if #value > STATE_SIZE then log = value:sub(STATE_SIZE + 1) end
  end
  return {used = used, at = at, aux = aux, price = price, expires = expires, log = log, dirty = false, alg = alg}
end

local function copy(b)
  return {used = b.used, at = b.at, aux = b.aux, price = b.price, expires = b.expires, log = b.log, dirty = b.dirty, alg = b.alg}
end

-- For a refund, time and level are the reading it undoes. Otherwise time is the
-- longest the call may queue, and level is when the charge it adds to was made.
local function apply(b, s, op, always, cost, time, level, admitted)
  local alg, exists, unscaled = s.alg, b.expires > now, nil
  if not exists or op == RESET then
    b.used, b.at, b.aux, b.log = 0, 0, 0, ''
    alg.start(b, s, now)
  elseif b.price ~= s.price then
    unscaled = copy(b)
    if not alg.rescale(b, s) then
      local part = setmetatable({capacity = ceil(s.capacity * b.price / s.price), price = b.price}, {__index = s})
      cost = max(floor(cost * b.price / s.price), min(cost, 1))
      local denied, wait, used, reset = apply(b, part, op, always, cost, time, level, admitted)
      return denied, wait, repriced(used, b, s), reset
    end
  end
  b.price = s.price
  local used = alg.advance(b, s, now)

  local denied, changed, wait = false, false, 0
  if op == RESET then
    b.used, changed, used = 0, true, 0
  elseif op == REFUND then
    alg.refund(b, s, cost, time, level)
    changed, used = exists, alg.advance(b, s, now)
  else
    if s.queues then wait = alg.time_until(b, s, now, 0) end
    denied = used + cost > s.capacity or wait > time
    if op == TAKE and cost > 0 and (always or admitted and not denied) then
      alg.charge(b, s, now, cost, level)
      changed, used = true, alg.advance(b, s, now)
    end
    if denied then
      wait = alg.time_until(b, s, now, max(s.capacity - cost, 0))
      if s.queues then wait = max(wait, alg.time_until(b, s, now, 0) - time) end
    end
  end

  if changed then b.dirty = true end
  local reset, keep = alg.horizon(b, s, now, always and op == TAKE)
  if unscaled and not changed then
    for field, value in pairs(unscaled) do b[field] = value end
    keep = max(keep, b.expires - now)
  end
  if (keep > 0 or exists and not alg.encode) and b.expires ~= now + keep then
    b.expires, b.dirty = now + keep, true
  end
  return denied, wait, used, reset
end

local buckets, reply, replied = {}, {pack('<d', now)}, 1

local undo, undoable = {}, 0 -- keys and their buckets as they were, in turn

-- Runs the count requests at position and returns whether the call passes, and
-- the position after it. A first pass assumes that it does; a second does not.
local function run(position, count, admitted)
  local passes, groups, spent, last_group, last_spent = true, 0, 0, 0, 0
  for i = replied + 1, replied + count do
    local key, parent, shape, op, flags, group, cost, time, level
    key, parent, shape, op, flags, group, cost, time, level, position = unpack_at('<HHHBBHddd', body, position)
    local s = shapes[shape]
    local b = buckets[key]
    if count > 1 and admitted then
      undo[undoable + 1], undo[undoable + 2], undoable = key, b or false, undoable + 2
    end
    if not b then
      b = load(stored[key], s.alg)
    elseif count > 1 or op == PEEK then
      b = copy(b)
    end
    if parent > 0 and b.expires <= now then
      local origin = buckets[parent] or load(stored[parent], s.alg)
      if origin.expires > now then
        b = copy(origin)
        b.dirty = true
      end
    end
    if op ~= PEEK then buckets[key] = b end

    local denied, wait, used, reset = apply(b, s, op, flags % 2 == 1, cost, time, level, admitted)
    if admitted then
      reply[i] = pack('<Bddd', denied and 1 or 0, wait, used, reset)
    else
      reply[i] = reply[i]:sub(1, 9) .. pack('<dd', used, reset)
    end

    denied = denied and flags < 2
    if group == 0 then
      passes = passes and not denied
    else
      if group ~= last_group then groups, last_group = groups + 1, group end
      if denied and group ~= last_spent then spent, last_spent = spent + 1, group end
    end
  end
  return passes and (groups == 0 or spent < groups), position
end

position = 1
while position < #body do
  local low, high = body:byte(position, position + 1)
  local count, first = low + high * 256, position + 2
  local passes
  passes, position = run(first, count, true)
  if count > 1 and not passes then
    for i = undoable, 2, -2 do buckets[undo[i - 1]] = undo[i] end
    run(first, count, false)
  end
  replied, undoable = replied + count, 0
end

-- Formatting a number is slow, and whole seconds repeat.
local call, keys, digits = redis.call, KEYS, {}
for key = 1, #keys do
  local b = buckets[key]
  if b and b.dirty then
    local value = b.alg.encode and b.alg.encode(b) or pack(STATE, b.used, b.at, b.aux, b.price, b.expires) .. b.log
    local seconds = ceil(((b.expires > now and b.expires - now or 0) + grace) / 1e6)
    digits[seconds] = digits[seconds] or string.format('%d', seconds)
    call('SETEX', keys[key], digits[seconds], value)
  end
end
return table.concat(reply)
