-- The last part of the take script, whose KEYS, ARGV and reply arithmetic.lua gives. It
-- decides any batch that take_plain.lua has not.
--
-- Buckets are read when a request first needs them, changed in memory, and written after the
-- last call. A request changes a copy of its bucket, so the journal can put the old one back.

-- What the reply has instead of a value that is not a bucket.
local FOREIGN = '!'
-- The status of a result in the reply, as replay.go reads it.
local STATUS_FITS = 0
local STATUS_DENIED = 1
local STATUS_FOREIGN = 2
-- Groups from this number up deny no call, as backend.OptionalQuota says.
local OPTIONAL_QUOTA = 32768
-- About 5 ms of reading log entries. The calls after that are left for another batch.
local MOST_ENTRIES_READ = 10000

local shapes = {}     -- by offset in the head
local algorithms = {} -- those that have been built

local function shape_at(offset)
  if not shapes[offset] then
    local capacity, price, gain, every, algorithm, stepped, cycle, spent, period, edge1, edge2, edge3 =
      unpack_at(SHAPE, head, offset)
    if not algorithms[algorithm] then algorithms[algorithm] = algorithm_builders[algorithm]() end
    shapes[offset] = {
      algorithm = algorithms[algorithm],
      is_leaky = algorithm == LEAKY_BUCKET,
      stepped = stepped == 1,
      is_cycle = cycle == 1,
      capacity = capacity,
      spent = spent,
      period = period,
      price = price,
      gain = gain,
      every = every,
      edges = {edge1, edge2, edge3},
    }
  end
  return shapes[offset]
end

-- Returns nothing if the key holds something that is not a bucket, which is left alone.
local function load_bucket(key, algorithm)
  if algorithm.load then return algorithm.load(keys[key]) end

  -- Unlike GET, MGET does not fail on a key of another type.
  if stored[key] == nil then stored[key] = call('MGET', keys[key])[1] end
  local value = stored[key]
  local bucket = decode(value)
  if bucket and value and #value > STATE_SIZE then
    local understood = algorithm.read_rest and algorithm.read_rest(bucket, value:sub(STATE_SIZE + 1))
    if not understood then bucket = nil end
  end
  if not bucket then stored[key] = FOREIGN end
  return bucket
end

local function copy(bucket)
  return {
    used = bucket.used,
    at = bucket.at,
    aux = bucket.aux,
    price = bucket.price,
    expires = bucket.expires,
    log = bucket.log,
    dirty = bucket.dirty,
    ended = bucket.ended,
    lingers = bucket.lingers,
    source = bucket.source,
    first = bucket.first,
    last = bucket.last,
  }
end

-- Applies one request. It returns the bucket as it is afterwards, and the request's result:
-- whether it is denied, its wait, the tokens in use, and how long the bucket must be kept.
--
-- What the request's two extra numbers mean depends on its kind:
--                extra1                             extra2
--   a refund     the time of the reading it undoes  that reading's tokens in use
--   on places    the name of the place              nothing
--   on a rate    the longest that it may queue      its overdraft
--   any other    nothing                            the time of the charge it adds to, or 0
local function apply(before, shape, op, always, cost, extra1, extra2, admitted)
  local algorithm = shape.algorithm
  local exists = before.expires > now
  local price_changed = exists and before.price ~= shape.price
  local journal_mark = journal_size
  local bucket = copy(before)
  if bucket.log ~= '' and exists and algorithm.load_debt then algorithm.load_debt(bucket) end

  if not exists or op == RESET then
    bucket.used = 0
    bucket.at = 0
    bucket.aux = 0
    bucket.log = ''
    algorithm.start(bucket, shape)
    if shape.is_cycle and op ~= RESET and bucket.ended then algorithm.carry_over(bucket, shape, bucket.ended) end
  elseif price_changed then
    local rescaled = algorithm.rescale(bucket, shape)
    if not rescaled then
      -- The lower limit is treated as a smaller part of the bucket that a higher one left, at
      -- that one's price, so that the higher finds all of its usage again.
      local part = {capacity = ceil(shape.capacity * bucket.price / shape.price), price = bucket.price}
      setmetatable(part, {__index = shape})
      -- A refund is rounded to the nearest, or it could come a token short of a call.
      local rounding = op == REFUND and 0.5 or 0
      cost = max(floor(cost * bucket.price / shape.price + rounding), min(cost, 1))
      local after, denied, wait, used, keep = apply(bucket, part, op, always, cost, extra1, extra2, admitted)
      return after, denied, wait, repriced(used, bucket, shape), keep
    end
  end
  bucket.price = shape.price
  local changed = algorithm.rewind(bucket, shape)
  local used = algorithm.advance(bucket, shape)

  local denied = false
  local wait = 0
  if op == RESET then
    bucket.used = 0
    changed = true
  elseif op == REFUND then
    algorithm.refund(bucket, shape, cost, extra1, extra2)
    changed = exists
  else
    denied = used + cost > shape.capacity or (shape.is_leaky and algorithm.drains_in(bucket, shape) > extra1)
    if op == TAKE and cost > 0 and (always or (admitted and not denied)) then
      algorithm.charge(bucket, shape, cost, extra2)
      changed = true
    end
    if denied and algorithm.time_until then
      wait = algorithm.time_until(bucket, shape, max(shape.capacity - cost, 0))
    end
  end
  used = algorithm.advance(bucket, shape)
  local keep = algorithm.keep(bucket, shape)
  if used > 2 * shape.capacity and algorithm.store_debt then algorithm.store_debt(bucket) end

  -- A peek leaves no trace. Rescaling rounds, so it is kept only along with a change.
  if op == PEEK or (price_changed and not changed) then
    bucket = copy(before)
    roll_back(journal_mark)
  end
  if op ~= PEEK then
    -- Even without a change, a bucket is written if it would otherwise be forgotten too soon:
    -- when it is new and does not start full, or its rate has been lowered.
    if changed or (keep > 0 and (not exists or now + keep > bucket.expires + EXPIRY_SLACK)) then
      bucket.expires = now + keep
      bucket.ended = nil
      bucket.lingers = shape.is_cycle and used > 0
      bucket.dirty = true
    end
  end
  return bucket, denied, wait, used, keep
end

local buckets = {}      -- by key: false for a value that is not a bucket
local algorithm_of = {} -- by key

local function bucket_at(key, algorithm)
  if buckets[key] == nil then
    buckets[key] = load_bucket(key, algorithm) or false
    algorithm_of[key] = algorithm
  end
  return buckets[key]
end

-- Returns a copy of the parent, to stand for a bucket that is new.
local function inherit(bucket, parent, algorithm)
  local child = copy(parent)
  if bucket.source then
    -- A log is copied entry by entry, since it has its own key to be written to.
    child.source = bucket.source
    child.first = bucket.last + 1
    child.last = bucket.last + parent.last - parent.first + 1
    for i = child.first, child.last do
      local at, tokens = algorithm.entry(parent, parent.first + i - child.first)
      algorithm.set(child, i, at, tokens)
    end
  end
  child.dirty = true
  return child
end

-- The packed results of the requests whose buckets Go never sees. The count is kept apart,
-- so that a call's second pass can go over its results again.
local results = {}
local result_count = 0

-- Runs the call at a position in the body. It returns whether the call passes, as
-- backend.Admits would, the position after it, the set of its spent groups, and the set of the
-- positions that follow its denied requests. An empty set is nil.
--
-- A second pass is given the first one's findings, and makes only the charges that they allow.
local function run_call(position, first)
  local passes = true
  local spent, denials
  -- Quota groups are alternatives, which deny the call only if each holds a denial. The
  -- requests of a group are adjacent, so remembering the last is enough to count each once.
  local groups = 0
  local last_group = 0
  local spent_groups = 0
  local last_spent_group = 0

  repeat
    local key, shape_offset, following, cost, op, flags, parent_key, tombstone_key, group, extra1, extra2, next_position =
      unpack_at(REQUEST, body, position)
    position = next_position
    local admitted = not first or (first.passes and not first.spent[group] and not first.denials[position])
    local shape = shape_at(shape_offset)
    local algorithm = shape.algorithm
    local bucket = bucket_at(key, algorithm)

    -- A key that holds no bucket denies nothing here. Go marks its request as failed.
    local denied = false
    local wait = 0
    local used = 0
    local reset = 0
    if bucket then
      local journal_mark = journal_size
      if parent_key > 0 and bucket.expires <= now then
        -- At another price, the parent's usage is another limit's.
        local parent = bucket_at(parent_key, algorithm)
        if parent and parent.expires > now and parent.price == shape.price then
          bucket = inherit(bucket, parent, algorithm)
        end
      end

      -- A tombstone is a bare state, so it needs none of an algorithm's steps to be read.
      local tombstone = tombstone_key > 0 and bucket_at(tombstone_key, {})
      if tombstone then cost, extra1, extra2 = heed_tombstone(tombstone, bucket, op, cost, extra1, extra2) end

      local always = flags % 2 == 1
      local apply_request = algorithm.apply or apply
      bucket, denied, wait, used, reset = apply_request(bucket, shape, op, always, cost, extra1, extra2, admitted)
      if op == PEEK then
        roll_back(journal_mark)
      else
        remember(buckets, key)
        buckets[key] = bucket
      end
    end

    if algorithm.load then
      local status = STATUS_FITS
      if not bucket or bucket.source.foreign then
        status = STATUS_FOREIGN
        denied = false
      elseif denied then
        status = STATUS_DENIED
      end
      result_count = result_count + 1
      -- A second pass keeps the first one's status and wait, which are its first nine bytes.
      local verdict
      if not first then
        verdict = pack('<Bd', status, wait)
      else
        verdict = results[result_count]:sub(1, 9)
      end
      results[result_count] = verdict .. pack('<dd', used, reset)
    end

    if denied then
      denials = denials or {}
      denials[position] = true
    end
    local denies_call = denied and flags < ADVISORY
    if group == 0 then
      if denies_call then passes = false end
    else
      if group ~= last_group then
        groups = groups + 1
        last_group = group
      end
      if denies_call and group ~= last_spent_group then
        if group < OPTIONAL_QUOTA then spent_groups = spent_groups + 1 end
        spent = spent or {}
        spent[group] = true
        last_spent_group = group
      end
    end
  until following == 0
  return passes and (groups == 0 or spent_groups < groups), position, spent, denials
end

local position = 1
while position < #body and entries_read < MOST_ENTRIES_READ do
  local call_start = position
  local results_before = result_count
  -- The first pass charges as if the call were admitted, as most are.
  local passes, call_end, spent, denials = run_call(call_start)
  -- If it is not, or a group is spent, a second starts again without the charges that this
  -- rules out. A lone request that is denied has made none.
  if (spent or not passes) and call_end - call_start > REQUEST_SIZE then
    roll_back(0)
    result_count = results_before
    run_call(call_start, {passes = passes, spent = spent, denials = denials})
  end
  journal_size = 0
  position = call_end
end

for key = 1, #keys do
  local bucket = buckets[key]
  if bucket and bucket.dirty then
    if not bucket.source then
      local state = pack(STATE, bucket.used, bucket.at, bucket.aux, bucket.price, bucket.expires)
      local kept_until = bucket.expires + (bucket.lingers and CYCLE_MEMORY or 0)
      call('SETEX', keys[key], seconds_to_keep(kept_until), state .. bucket.log)
    elseif not bucket.source.foreign then
      algorithm_of[key].save(bucket)
    end
  end
  -- Redis would end the reply at the first nil.
  stored[key] = stored[key] or false
end

local requests_decided = (position - 1) / REQUEST_SIZE
stored[#keys + 1] = pack('<dd', now, requests_decided) .. table.concat(results)
return stored
