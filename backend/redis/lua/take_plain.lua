-- Part of the take script: the fast way through it.
--
-- It decides the usual batch: charges, probes and settlements on token buckets and fixed windows,
-- each at the price that it is stored at. Every key is written at most once, after the last
-- call. At anything else it gives up, having written nothing, and take.lua decides the batch.
--
-- Both algorithms keep a level of used tokens, so a request takes the same three steps on either:
-- read the level as of now, change it, and pack it. token_bucket.lua and fixed_window.lua say
-- what the other stored numbers mean.
--
-- Redis's time goes mostly to allocating and to calling C. So this makes no table for a key, and
-- rounds x up to a multiple of n as x + -x % n, and not with math.ceil.

if plain == 1 then
  -- Setting a TTL costs as much as the rest of a write, so a key that will last long enough
  -- only has its bytes overwritten. A window ends when it always would have. The key of a token
  -- bucket that lasts over LASTING is kept to the next multiple of TTL_STEP, and MARK is added to
  -- its expiry to say so. Any other writer sets a TTL of its own, and leaves the mark off.
  local TTL_STEP = 64e6
  local LASTING = 4e6
  local MARK = 0.5
  local MARKABLE = 2 ^ 52 -- From here on a double has no room for a half.
  local SAME_TTL = 0

  local function read_shape(offset)
    local capacity, price, gain, every, algorithm, _, cycle, _, period, edge1, edge2, edge3 = unpack_at(SHAPE, head, offset)
    return {
      capacity = capacity,
      price = price,
      gain = gain,
      every = every,
      is_cycle = cycle == 1,
      window_end = algorithm == FIXED_WINDOW and window_end(period, edge1, edge2, edge3),
    }
  end

  -- The first step. It returns a bucket's used, at and aux as of now, and, unless the bucket is
  -- new, until when its key is known to last. It returns nothing to give up.
  local function read_level(shape, value)
    local used, at, aux, price, expires
    if value then
      if #value ~= STATE_SIZE then return end
      used, at, aux, price, expires = unpack_at(STATE, value)
      if price ~= shape.price then return end
    end

    if shape.window_end then
      if not value then return 0, shape.window_end, now end
      if expires <= now then
        -- A billing cycle may have to start with the usage of the window before.
        if shape.is_cycle then return end
        return 0, shape.window_end, now
      end
      local has_clock_stepped_back = aux > now + CLOCK_SLACK
      if has_clock_stepped_back or expires ~= at then return end
      return used, at, aux, expires
    end

    if not value then return 0, now, 0 end
    local kept_until = 0
    if expires % 1 > 0 then
      expires = expires - MARK
      kept_until = expires + -expires % TTL_STEP
    end
    if expires <= now then return 0, now, 0 end

    -- If it would be full only after it expires, by more than rounding explains, its rate has
    -- been lowered. Even a denial must then put off its expiry.
    local every = shape.every
    local has_other_rate = aux >= every or at + (used * every - aux) / shape.gain > expires + 2
    local has_clock_stepped_back = at > now + CLOCK_SLACK
    if has_other_rate or has_clock_stepped_back then return end
    if at >= now then return used, at, aux, kept_until end

    -- This is gain_in, with its usual case written out to spare two calls.
    local gained = (now - at) * shape.gain
    local fraction
    if gained < MAX_TOKENS then
      fraction = gained % every
      gained = (gained - fraction) / every
    else
      gained, fraction = gain_in(now - at, shape)
    end
    aux = aux + fraction
    if aux >= every then
      gained = gained + 1
      aux = aux - every
    end
    if gained >= used then return 0, now, 0, kept_until end
    return used - gained, now, aux, kept_until
  end

  -- The second step for a refund. It returns the new used and aux, or nothing to give up.
  local function refund(shape, used, at, aux, position)
    local _, _, _, cost, _, _, _, tombstone, _, undo_at, undo_used = unpack_at(REQUEST, body, position)
    local may_have_been_reset = tombstone > 0 and stored[tombstone]
    if may_have_been_reset then return end

    -- What has lapsed or come back by itself since the charge is not given back a second time.
    if undo_at ~= 0 and shape.window_end then
      if undo_at < aux then cost = 0 end
    elseif undo_at ~= 0 then
      local regained = gain_in(math.max(at - undo_at, 0), shape)
      cost = math.min(cost, math.max(undo_used - regained, 0))
    end
    if cost < used then return used - cost, aux end
    return 0, shape.window_end and aux or 0
  end

  -- The second step for a charge that lands although it does not fit. It returns the new used.
  local function overdraw(shape, used, cost, position)
    if shape.window_end then return math.min(used + cost, MAX_TOKENS) end
    local _, _, _, _, _, _, _, _, _, _, overdraft = unpack_at(REQUEST, body, position)
    if overdraft > shape.capacity then return used + cost end
    return math.max(math.min(used + cost, 2 * shape.capacity), used)
  end

  -- The third step. It returns the value to store and its key's lifetime in seconds, or nothing
  -- to give up.
  local function pack_level(shape, used, at, aux, kept_until)
    -- New buckets of one shape and level come out alike.
    if not kept_until and used == shape.new_used then return shape.new_value, shape.new_lifetime end

    local expires, keep_until
    if used == 0 then
      -- A billing cycle that refunds have emptied still holds its days.
      if shape.is_cycle then return end
      expires = now
      keep_until = now
    elseif shape.window_end then
      expires = at
      if shape.is_cycle then
        keep_until = at + CYCLE_MEMORY
      elseif not kept_until then
        keep_until = at
      end
    else
      local is_in_debt = used > 2 * shape.capacity
      local refill_time = (used * shape.every - aux) / shape.gain
      if is_in_debt or refill_time >= MAX_TOKENS then return end
      expires = at + (refill_time + -refill_time % 1)
      if refill_time <= LASTING or expires >= MARKABLE then
        keep_until = expires
      else
        if expires > (kept_until or 0) then keep_until = expires + -expires % TTL_STEP end
        expires = expires + MARK
      end
    end

    local value = pack(STATE, used, at, aux, shape.price, expires)
    if not keep_until then return value, SAME_TTL end
    local lifetime = (keep_until - now + grace) / 1e6
    lifetime = lifetime + -lifetime % 1
    if not kept_until then
      shape.new_used = used
      shape.new_value = value
      shape.new_lifetime = lifetime
    end
    return value, lifetime
  end

  -- What is to be written, by key.
  local values = {}
  local lifetimes = {}
  -- For each request that may yet be undone, what its key had pending: the value under the
  -- request's position, and the lifetime under minus that.
  local replaced = {}

  -- Takes back the charges between two positions that depended on their call's admission.
  local function undo(first, last)
    for position = first, last, REQUEST_SIZE do
      local key, _, _, _, op, flags = unpack_at(REQUEST, body, position)
      if op == TAKE and flags % 2 == 0 then
        values[key] = replaced[position]
        lifetimes[key] = replaced[-position]
      end
    end
  end

  -- Returns whether it has decided every call.
  local function decide_all()
    local shapes = {}
    local call_start = 1
    local call_passes = true
    for position = 1, #body, REQUEST_SIZE do
      local key, offset, following, cost, op, flags = unpack_at('<HI4HdBB', body, position)
      local shape = shapes[offset]
      if not shape then
        shape = read_shape(offset)
        shapes[offset] = shape
      end
      local pending = values[key]
      -- The last request of a call is never undone.
      if pending and following > 0 then
        replaced[position] = pending
        replaced[-position] = lifetimes[key]
      end

      local used, at, aux, kept_until = read_level(shape, pending or stored[key])
      if not used then return false end

      local is_changed = false
      if op ~= REFUND then
        local fits = used + cost <= shape.capacity
        if not fits and call_passes and flags < ADVISORY then
          call_passes = false
          undo(call_start, position - 1)
        end
        local lands = (fits and call_passes) or flags % 2 == 1
        is_changed = lands and op == TAKE and cost > 0
        if is_changed then used = fits and used + cost or overdraw(shape, used, cost, position) end
      elseif kept_until then
        is_changed = true
        used, aux = refund(shape, used, at, aux, position)
        if not used then return false end
      end

      if is_changed then
        local value, lifetime = pack_level(shape, used, at, aux, kept_until)
        if not value then return false end
        values[key] = value
        if lifetime ~= SAME_TTL or not pending then lifetimes[key] = lifetime end
      end
      if following == 0 then
        call_start = position + REQUEST_SIZE
        call_passes = true
      end
    end
    return true
  end

  if decide_all() then
    -- Formatting a number is slow, and lifetimes mostly repeat.
    local as_text = {}
    for key = 1, #keys do
      local lifetime = lifetimes[key]
      if lifetime == SAME_TTL then
        call('SETRANGE', keys[key], '0', values[key])
      elseif lifetime then
        if not as_text[lifetime] then as_text[lifetime] = string.format('%d', lifetime) end
        call('SETEX', keys[key], as_text[lifetime], values[key])
      end
    end
    stored[#keys + 1] = pack('<dd', now, #body / REQUEST_SIZE)
    return stored
  end
end

