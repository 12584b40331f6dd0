-- Decides a batch of calls in order, each all or nothing. Every key is read once
-- and written at most once, after the last call. batch.go describes ARGV and the reply.
--
-- This file is the usual batch: charges on plain token buckets, each at the price it
-- is stored at. It makes no table or closure for a key, since Redis's time goes
-- mostly to allocating. At anything else it gives up, having written nothing, and
-- take.lua decides the batch.

local keys, head, body = KEYS, ARGV[1], ARGV[2]
local REQUEST_SIZE = 38
local now, grace, plain, read_all = unpack_at('<ddBB', head)
if now == 0 then
  local time = call('TIME')
  now = time[1] * 1e6 + time[2]
end

local stored = read_all == 1 and call('MGET', unpack(keys)) or {}

if plain == 1 then
  -- Setting a TTL costs as much as the rest of a write. So a key that lasts is kept to
  -- the next multiple of TTL_STEP, and changed in place while it expires before that.
  -- Half a microsecond on its expiry says so, and any other writer takes that off.
  local TTL_STEP, LASTING = 64e6, 4e6
  -- A lifetime is in seconds, or 0 to leave the TTL as it is.
  local values, lifetimes = {}, {}
  -- A call's earlier charges are undone if a later one is denied. So this holds the
  -- value and lifetime that its charges replaced, for the keys that had any.
  local replaced, call_at, passes = nil, 1, true
  -- New buckets of one shape and cost are alike. This holds the first of each shape.
  local first_new = {}
  local shape, capacity, price, gain, every

  for position = 1, #body, REQUEST_SIZE do
    local key, shape_at, remaining, cost = unpack_at('<HI4Hd', body, position)
    local changed = values[key]
    local value, lifetime = changed or stored[key], 0
    local alike = not value and first_new[shape_at]
    if changed then
      lifetime = lifetimes[key]
      if remaining > 0 then
        replaced = replaced or {}
        replaced[position], replaced[-position] = changed, lifetime
      end
    end

    if alike and alike.cost == cost then
      value, lifetime = alike.value, alike.lifetime
    else
      if shape_at ~= shape then
        shape, capacity, price, gain, every = shape_at, unpack_at('<dddd', head, shape_at)
      end
      local is_new, used, at, aux, kept_until = not value, 0, now, 0, 0
      if value then
        local stored_price, expires
        if #value == STATE_SIZE then used, at, aux, stored_price, expires = unpack_at(STATE, value) end
        if stored_price ~= price or at > now + CLOCK_SLACK or aux >= every then
          plain = 0
          break
        end
        if expires % 1 > 0 then
          expires = expires - 0.5
          kept_until = expires + -expires % TTL_STEP
        end

        if expires <= now then
          used, at, aux = 0, now, 0
        elseif at + (used * every - aux) / gain > expires + 2 then
          plain = 0 -- its rate has been lowered, so even a denial must put off its expiry
          break
        elseif at < now then
          local gained, fraction = (now - at) * gain, nil
          if gained < MAX_TOKENS then
            fraction = gained % every
            gained = (gained - fraction) / every
          else
            gained, fraction = muldiv(now - at, gain, every)
          end
          aux = aux + fraction
          if aux >= every then gained, aux = gained + 1, aux - every end
          used, at = used - gained, now
          if used <= 0 then used, aux = 0, 0 end
        end
      end

      used, value = used + cost, nil
      if used <= capacity then
        local span = (used * every - aux) / gain
        local expires = at + (span < MAX_TOKENS and span + -span % 1 or MAX_TOKENS)
        local lasts = span > LASTING and expires < 2 ^ 52
        if not lasts or expires > kept_until then
          lifetime = (expires + (lasts and -expires % TTL_STEP or 0) - now + grace) / 1e6
          lifetime = lifetime + -lifetime % 1
        end
        value = pack(STATE, used, at, aux, price, lasts and expires + 0.5 or expires)
        if is_new and not alike then first_new[shape_at] = {cost = cost, value = value, lifetime = lifetime} end
      end
    end

    if passes and value then
      values[key], lifetimes[key] = value, lifetime
    elseif passes then
      passes = false
      for earlier = call_at, position - 1, REQUEST_SIZE do
        key = unpack_at('<H', body, earlier)
        values[key], lifetimes[key] = replaced and replaced[earlier], replaced and replaced[-earlier]
      end
    end
    if remaining == 0 then call_at, passes = position + REQUEST_SIZE, true end
  end

  if plain == 1 then
    local last, digits
    for key = 1, #keys do
      local lifetime = lifetimes[key]
      if lifetime == 0 then
        call('SETRANGE', keys[key], '0', values[key])
      elseif lifetime then
        -- Formatting a number is slow, and lifetimes mostly repeat.
        if lifetime ~= last then last, digits = lifetime, string.format('%d', lifetime) end
        call('SETEX', keys[key], digits, values[key])
      end
    end
    stored[#keys + 1] = pack('<dd', now, #body / REQUEST_SIZE)
    return stored
  end
end
