-- Decides any batch that take_plain.lua has not.

local LEAKY_BUCKET = 1
local FOREIGN = '!'
-- About 5 ms of reading log entries. The calls after that are left for another batch.
local MOST_WORK = 10000

local shapes, built = {}, {}
local function shape_at(position)
  if not shapes[position] then
    local capacity, price, gain, every, algorithm, stepped, spent, period, edge1, edge2, edge3 =
      unpack_at('<ddddBBddddd', head, position)
    built[algorithm] = built[algorithm] or algorithms[algorithm]()
    shapes[position] = {
      alg = built[algorithm], queues = algorithm == LEAKY_BUCKET, stepped = stepped == 1,
      capacity = capacity, spent = spent, period = period, price = price, gain = gain, every = every,
      edges = {edge1, edge2, edge3},
    }
  end
  return shapes[position]
end

-- Returns nothing if the key holds something that is not a bucket, which is left alone.
local function load(key, alg)
  if alg.load then return alg.load(keys[key]) end
  if stored[key] == nil then stored[key] = call('MGET', keys[key])[1] end
  local value = stored[key]
  local b = decode(value)
  if b and value and #value > STATE_SIZE and not (alg.read_rest and alg.read_rest(b, value:sub(STATE_SIZE + 1))) then b = nil end
  if not b then stored[key] = FOREIGN end
  return b
end

local function copy(b)
  return {
    used = b.used, at = b.at, aux = b.aux, price = b.price, expires = b.expires, log = b.log, dirty = b.dirty,
    file = b.file, first = b.first, last = b.last,
  }
end

-- For a refund, time and level are the reading it undoes. Otherwise time is the
-- longest the call may queue, and level is when the charge it adds to was made.
-- An algorithm may have its own apply, in place of this one and the steps it calls.
-- It returns the bucket as it is afterwards, and the request's result.
local function apply(b, s, op, always, cost, time, level, admitted)
  local alg, exists, before, mark = s.alg, b.expires > now, b, journal_size
  local rescaled = exists and b.price ~= s.price
  b = copy(b)
  if not exists or op == RESET then
    b.used, b.at, b.aux, b.log = 0, 0, 0, ''
    alg.start(b, s)
  elseif rescaled and not alg.rescale(b, s) then
    local part = setmetatable({capacity = ceil(s.capacity * b.price / s.price), price = b.price}, {__index = s})
    cost = max(floor(cost * b.price / s.price + (op == REFUND and 0.5 or 0)), min(cost, 1))
    local after, denied, wait, used, keep = apply(b, part, op, always, cost, time, level, admitted)
    return after, denied, wait, repriced(used, b, s), keep
  end
  b.price = s.price
  local changed = alg.rewind(b, s)
  local used = alg.advance(b, s)

  local denied, wait = false, 0
  if op == RESET then
    b.used, changed = 0, true
  elseif op == REFUND then
    alg.refund(b, s, cost, time, level)
    changed = exists
  else
    denied = used + cost > s.capacity or s.queues and alg.drains_in(b, s) > time
    if op == TAKE and cost > 0 and (always or admitted and not denied) then
      alg.charge(b, s, cost, level)
      changed = true
    end
    if denied and alg.time_until then wait = alg.time_until(b, s, max(s.capacity - cost, 0)) end
  end
  used = alg.advance(b, s)
  local keep = alg.keep(b, s)

  if op == PEEK or rescaled and not changed then
    b = copy(before)
    roll_back(mark)
  end
  if op ~= PEEK and (changed or keep > 0 and (not exists or now + keep > b.expires + EXPIRY_SLACK)) then
    b.expires, b.dirty = now + keep, true
  end
  return b, denied, wait, used, keep
end

local buckets, algorithm_of, log_results, logged = {}, {}, {}, 0

local function bucket_at(key, alg)
  if buckets[key] == nil then buckets[key], algorithm_of[key] = load(key, alg) or false, alg end
  return buckets[key]
end

-- A log is copied entry by entry, since it has its own key to be written to.
local function inherit(b, parent, alg)
  local heir = copy(parent)
  if b.file then
    heir.file, heir.first, heir.last = b.file, b.last + 1, b.last + parent.last - parent.first + 1
    for i = heir.first, heir.last do alg.set(heir, i, alg.entry(parent, parent.first + i - heir.first)) end
  end
  heir.dirty = true
  return heir
end

-- Runs the call at position and returns whether it passes, and the position after
-- it. A first pass assumes that it does; a second does not.
local function run(position, admitted)
  local passes, groups, spent, last_group, last_spent = true, 0, 0, 0, 0
  repeat
    local key, shape, remaining, cost, parent, op, flags, group, time, level
    key, shape, remaining, cost, parent, op, flags, group, time, level, position = unpack_at('<HI4HdHBBHdd', body, position)
    local s = shape_at(shape)
    local b, denied, wait, used, reset = bucket_at(key, s.alg), false, 0, 0, 0
    if b then
      local mark, origin = journal_size, parent > 0 and b.expires <= now and bucket_at(parent, s.alg)
      if origin and origin.expires > now and origin.price == s.price then b = inherit(b, origin, s.alg) end
      b, denied, wait, used, reset = (s.alg.apply or apply)(b, s, op, flags % 2 == 1, cost, time, level, admitted)
      if op == PEEK then
        roll_back(mark)
      else
        remember(buckets, key)
        buckets[key] = b
      end
    end

    if s.alg.load then
      local status = (not b or b.file.foreign) and 2 or denied and 1 or 0
      logged, denied = logged + 1, status == 1
      log_results[logged] = (admitted and pack('<Bd', status, wait) or log_results[logged]:sub(1, 9)) .. pack('<dd', used, reset)
    end
    denied = denied and flags < 2
    if group == 0 then
      passes = passes and not denied
    else
      if group ~= last_group then groups, last_group = groups + 1, group end
      if denied and group ~= last_spent then spent, last_spent = spent + 1, group end
    end
  until remaining == 0
  return passes and (groups == 0 or spent < groups), position
end

local position = 1
while position < #body and batch_work < MOST_WORK do
  local first, logged_before = position, logged
  local passes
  passes, position = run(first, true)
  if not passes and position - first > REQUEST_SIZE then
    roll_back(0)
    logged = logged_before
    run(first, false)
  end
  journal_size = 0
end

for key = 1, #keys do
  local b = buckets[key]
  if b and b.dirty and b.file then
    if not b.file.foreign then algorithm_of[key].save(b) end
  elseif b and b.dirty then
    call('SETEX', keys[key], seconds_to_keep(b), pack(STATE, b.used, b.at, b.aux, b.price, b.expires) .. b.log)
  end
  stored[key] = stored[key] or false
end
stored[#keys + 1] = pack('<dd', now, (position - 1) / REQUEST_SIZE) .. table.concat(log_results)
return stored
