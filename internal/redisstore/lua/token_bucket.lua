algorithms[0] = function()
  local LINGER = 3600e6
  local token_bucket = {}

  function token_bucket.start(b, s, now)
    b.used, b.at = s.spent, now
  end

  function token_bucket.rescale(b, s)
    b.used, b.aux = repriced(b.used - min(b.aux, 1), b, s), 0
  end

  function token_bucket.advance(b, s, now)
    if b.aux >= s.every then b.aux = 0 end
    local elapsed = now - b.at
    if s.stepped then elapsed = elapsed - elapsed % s.period end
    if elapsed <= 0 then return b.used end
    local gained, fraction = muldiv(elapsed, s.gain, s.every)
    fraction = fraction + b.aux
    if fraction >= s.every then gained, fraction = gained + 1, fraction - s.every end
    b.at, b.used, b.aux = b.at + elapsed, b.used - gained, fraction
    if b.used <= 0 then b.used, b.aux = 0, 0 end
    return b.used
  end

  function token_bucket.charge(b, s, _, cost)
    local used, most = b.used + cost, 2 * s.capacity
    b.used = used < most and used or most
  end

  function token_bucket.refund(b, s, cost, undo_at, undo_used)
    if undo_at ~= 0 then
      local elapsed = max(b.at - undo_at, 0)
      if s.stepped then elapsed = ceil(elapsed / s.period) * s.period end
      cost = min(cost, max(undo_used - muldiv(elapsed, s.gain, s.every), 0))
    end
    b.used = b.used - cost
    if b.used <= 0 then b.used, b.aux = 0, 0 end
  end

  local function time_until(b, s, now, level)
    if b.used <= level then return 0 end
    local span, remainder = muldiv(b.used - level, s.every, s.gain)
    span = span + ceil((remainder - b.aux) / s.gain)
    if s.stepped then span = ceil(span / s.period) * s.period end
    return b.at - now + span
  end
  token_bucket.time_until = time_until

  function token_bucket.horizon(b, s, now)
    local reset = time_until(b, s, now, 0)
    if s.spent > 0 or s.stepped then return reset, reset + LINGER end
    return reset, reset
  end

  return token_bucket
end
algorithms[1] = algorithms[0] -- a leaky bucket differs only in take.lua
