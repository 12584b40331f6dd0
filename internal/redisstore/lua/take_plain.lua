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
  local values, lifetimes = {}, {}
  -- Those of a call with several requests wait here until all have passed.
  local held, holding, passes = nil, 0, true
  local shape, capacity, price, gain, every

  for position = 1, #body, REQUEST_SIZE do
    local key, shape_at, remaining, cost = unpack_at('<HI4Hd', body, position)
    if shape_at ~= shape then
      shape, capacity, price, gain, every = shape_at, unpack_at('<dddd', head, shape_at)
    end

    local value, used, at, aux, expires = values[key] or stored[key], 0, now, 0, nil
    if value then
      local stored_price
      if #value == STATE_SIZE then used, at, aux, stored_price, expires = unpack_at(STATE, value) end
      if stored_price ~= price or at > now + CLOCK_SLACK or aux >= every then
        plain = 0
        break
      end
      if expires <= now then
        used, at, aux, expires = 0, now, 0, nil
      elseif at < now then
        local gained, fraction = muldiv(now - at, gain, every)
        aux = aux + fraction
        if aux >= every then gained, aux = gained + 1, aux - every end
        used, at = used - gained, now
        if used <= 0 then used, aux = 0, 0 end
      end
    end

    -- A slower rate means a later expiry, even if the call is denied.
    if expires and at + (used * every - aux) / gain > expires + 2 then
      plain = 0
      break
    end
    used = used + cost
    passes = passes and used <= capacity
    if passes then
      local span = (used * every - aux) / gain
      span = span < MAX_TOKENS and span + -span % 1 or MAX_TOKENS
      value = pack(STATE, used, at, aux, price, at + span)
      if remaining + holding == 0 then
        values[key], lifetimes[key] = value, at - now + span
      else
        held = held or {}
        held[holding + 1], held[holding + 2], held[holding + 3], holding = key, value, at - now + span, holding + 3
      end
    end
    if remaining == 0 then
      for i = 1, passes and holding or 0, 3 do values[held[i]], lifetimes[held[i]] = held[i + 1], held[i + 2] end
      holding, passes = 0, true
    end
  end

  if plain == 1 then
    local digits = {}
    for key = 1, #keys do
      local value = values[key]
      if value then
        -- Formatting a number is slow, so lifetimes are rounded up until they repeat.
        local seconds = (lifetimes[key] + grace) / 1e6
        local step = seconds > 3600 and 512 or seconds > 60 and 64 or 1
        seconds = seconds + -seconds % step
        digits[seconds] = digits[seconds] or string.format('%d', seconds)
        call('SETEX', keys[key], digits[seconds], value)
      end
    end
    stored[#keys + 1] = pack('<dd', now, #body / REQUEST_SIZE)
    return stored
  end
end
