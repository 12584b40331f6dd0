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
-- The steps are one loop, and not functions. Redis's time goes mostly to allocating, and Lua
-- would allocate each function, and each variable that it uses, anew for every batch. For the
-- same reason there is no table for a key, and x is rounded up to a multiple of n as x + -x % n.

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

  -- Each key's value so far and, if that is to be written, its lifetime in seconds.
  local values = {unpack(stored)}
  local lifetimes = {}

  -- A call's earlier charges are undone if a later one is denied. So this holds the unwritten
  -- value that a request replaced, under its position, and the lifetime, under minus that.
  local replaced = {}
  local call_start = 1
  local call_passes = true

  -- The shape that was last unpacked, which is often the next one too.
  local unpacked_shape, capacity, price, gain, every, is_window, is_cycle
  -- New buckets of one shape and level come out alike. This holds the first of each shape.
  local first_new = {}
  -- The loop gives up by breaking, and this then shows that it did not reach the end.
  local next_position = 1

  for position = 1, #body, REQUEST_SIZE do
    local key, shape, following, cost, op, flags = unpack_at('<HI4HdBB', body, position)
    if shape ~= unpacked_shape then
      local algorithm, _, cycle
      capacity, price, gain, every, algorithm, _, cycle = unpack_at('<ddddBBB', head, shape)
      is_window = algorithm == FIXED_WINDOW
      is_cycle = cycle == 1
      unpacked_shape = shape
    end
    local value = values[key]
    -- The last request of a call is never undone.
    if following > 0 and lifetimes[key] then
      replaced[position] = value
      replaced[-position] = lifetimes[key]
    end

    -- Step one: read the level as of now. kept_until is how long the key is known to last.
    local used = 0
    local at = now
    local aux = 0
    local exists = false
    local kept_until = 0
    if value then
      if #value ~= STATE_SIZE then break end
      local stored_price, expires
      used, at, aux, stored_price, expires = unpack_at(STATE, value)
      if stored_price ~= price then break end
      if expires % 1 > 0 then
        expires = expires - MARK
        kept_until = expires + -expires % TTL_STEP
      end
      exists = expires > now

      if not exists then
        -- A billing cycle may have to start with the usage of the window before.
        if is_cycle then break end
        used = 0
        at = now
        aux = 0
      elseif is_window then
        local has_clock_stepped_back = aux > now + CLOCK_SLACK
        if has_clock_stepped_back or expires ~= at then break end
      else
        -- If it would be full only after it expires, by more than rounding explains, its rate
        -- has been lowered. Even a denial must then put off its expiry.
        local has_other_rate = aux >= every or at + (used * every - aux) / gain > expires + 2
        local has_clock_stepped_back = at > now + CLOCK_SLACK
        if has_other_rate or has_clock_stepped_back then break end

        if at < now then
          -- This is gain_in, with its usual case written out to spare two calls.
          local gained = (now - at) * gain
          local fraction
          if gained < MAX_TOKENS then
            fraction = gained % every
            gained = (gained - fraction) / every
          else
            gained, fraction = gain_in(now - at, gain, every)
          end
          aux = aux + fraction
          if aux >= every then
            gained = gained + 1
            aux = aux - every
          end
          used = used - gained
          at = now
          if used <= 0 then
            used = 0
            aux = 0
          end
        end
      end
    end

    -- Step two: change the level.
    local is_changed = false
    if op ~= REFUND then
      local fits = used + cost <= capacity
      if not fits and call_passes and flags < ADVISORY then
        call_passes = false
        for earlier = call_start, position - 1, REQUEST_SIZE do
          local earlier_key, _, _, _, earlier_op, earlier_flags = unpack_at(REQUEST, body, earlier)
          local needed_admission = earlier_op == TAKE and earlier_flags % 2 == 0
          if needed_admission then
            values[earlier_key] = replaced[earlier] or stored[earlier_key]
            lifetimes[earlier_key] = replaced[-earlier]
          end
        end
      end

      local lands = (fits and call_passes) or flags % 2 == 1
      if lands and op == TAKE and cost > 0 then
        is_changed = true
        if fits then
          used = used + cost
        elseif is_window then
          used = math.min(used + cost, MAX_TOKENS)
        else
          -- A bucket is overdrawn by one bucketful at most, unless the charge allows a debt.
          local overdraft = select(11, unpack_at(REQUEST, body, position))
          local deepest = capacity + math.max(overdraft, capacity)
          used = math.max(math.min(used + cost, deepest), used)
        end
      end
    elseif exists then
      is_changed = true
      local tombstone, _, undo_at, undo_used = select(8, unpack_at(REQUEST, body, position))
      local may_have_been_reset = tombstone > 0 and stored[tombstone]
      if may_have_been_reset then break end

      -- What has lapsed or come back by itself since the charge is not given back a second time.
      if undo_at ~= 0 and is_window then
        if undo_at < aux then cost = 0 end
      elseif undo_at ~= 0 then
        local regained = gain_in(math.max(at - undo_at, 0), gain, every)
        cost = math.min(cost, math.max(undo_used - regained, 0))
      end
      used = math.max(used - cost, 0)
    end

    -- Step three: pack the level, and say until when its key must last, if that is not known.
    local alike = is_changed and not value and first_new[shape]
    if alike and alike.used == used then
      values[key] = alike.value
      lifetimes[key] = alike.lifetime
    elseif is_changed then
      local expires, keep_until
      if used == 0 then
        -- A billing cycle that refunds have emptied still holds its days.
        if is_cycle then break end
        if not is_window then aux = 0 end
        expires = now
        keep_until = now
      elseif is_window then
        if not exists then
          at = window_end(select(9, unpack_at(SHAPE, head, shape)))
          aux = now
          keep_until = at
        end
        if is_cycle then keep_until = at + CYCLE_MEMORY end
        expires = at
      else
        local is_in_debt = used > 2 * capacity
        local refill_time = (used * every - aux) / gain
        if is_in_debt then break end
        if refill_time > MAX_TOKENS then refill_time = MAX_TOKENS end
        expires = at + (refill_time + -refill_time % 1)
        if refill_time <= LASTING or expires >= MARKABLE then
          keep_until = expires
        else
          if expires > kept_until then keep_until = expires + -expires % TTL_STEP end
          expires = expires + MARK
        end
      end

      values[key] = pack(STATE, used, at, aux, price, expires)
      if keep_until then
        local lifetime = (keep_until - now + grace) / 1e6
        lifetimes[key] = lifetime + -lifetime % 1
      elseif not lifetimes[key] then
        lifetimes[key] = SAME_TTL
      end
      if not value and not alike then
        first_new[shape] = {used = used, value = values[key], lifetime = lifetimes[key]}
      end
    end

    next_position = position + REQUEST_SIZE
    if following == 0 then
      call_start = next_position
      call_passes = true
    end
  end

  local has_decided_all = next_position > #body
  if has_decided_all then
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

