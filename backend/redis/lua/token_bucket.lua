algorithms[0] = function()
  local LINGER = 3600e6
  local HIDDEN, MAX_HIDDEN, MAX_FACTOR = '<dd', 4e18, 2 ^ 50
  local token_bucket = {}

  local function hidden_tokens(b, s)
    if b.log == '' then return 0 end
    local _, amount = unpack_at(HIDDEN, b.log)
    return floor(amount * s.price / 1e6)
  end

  local function set_hidden(b, ends, amount)
    b.log = amount > 0 and pack(HIDDEN, ends, amount) or ''
  end

  local function drain_hidden(b, s, elapsed, spilled)
    local ends, amount = unpack_at(HIDDEN, b.log)
    local left = ends - b.at
    amount = left > elapsed and ceil(amount * ((left - elapsed) / left)) or 0
    set_hidden(b, ends, amount - floor(max(spilled, 0) * 1e6 / s.price))
  end

  function token_bucket.read_rest(b, rest)
    if #rest ~= 16 then return false end
    local ends, amount = unpack_at(HIDDEN, rest)
    b.log = rest
    return is_count(ends, 2 ^ 53) and is_count(amount, MAX_HIDDEN)
  end

  function token_bucket.start(b, s)
    b.used, b.at = s.spent, now
  end

  function token_bucket.rescale(b, s)
    local level = b.used - min(b.aux, 1)
    local total = floor(level * s.price / b.price) + hidden_tokens(b, s)
    local shown = min(total, max(level, s.capacity), 2 * s.capacity)
    if s.price < b.price and total <= 2 * s.capacity then shown = total end
    b.used, b.aux = shown, 0

    local tokens, span, fade = total - shown, b.expires - b.at, MAX_FACTOR
    local surplus = total - span * s.gain / s.every
    if surplus > 0 then fade = min(ceil(span * tokens / surplus), fade) end
    set_hidden(b, b.at + fade, min(floor(tokens * 1e6 / s.price + 0.5), MAX_HIDDEN))
    return true
  end

  function token_bucket.rewind(b)
    if b.at <= now + CLOCK_SLACK then return false end
    b.at = now
    return true
  end

  function token_bucket.advance(b, s)
    if b.aux >= s.every then b.aux = 0 end
    local elapsed = now - b.at
    if s.stepped then elapsed = elapsed - elapsed % s.period end
    if elapsed <= 0 then return b.used end
    local gained, fraction = muldiv(elapsed, s.gain, s.every)
    fraction = fraction + b.aux
    if fraction >= s.every then gained, fraction = gained + 1, fraction - s.every end
    if b.log ~= '' then
      drain_hidden(b, s, elapsed, (gained >= MAX_TOKENS and elapsed * s.gain / s.every or gained) - b.used)
    end
    b.at, b.used, b.aux = b.at + elapsed, b.used - gained, fraction
    if b.used <= 0 then b.used, b.aux = 0, 0 end
    return b.used
  end

  function token_bucket.charge(b, s, cost)
    b.used = max(min(b.used + cost, 2 * s.capacity), b.used)
  end

  function token_bucket.refund(b, s, cost, undo_at, undo_used)
    if undo_at ~= 0 then
      local elapsed = max(b.at - undo_at, 0)
      if s.stepped then elapsed = ceil(elapsed / s.period) * s.period end
      cost = min(cost, max(undo_used - muldiv(elapsed, s.gain, s.every), 0))
    end
    if b.log ~= '' then drain_hidden(b, s, 0, cost - b.used) end
    b.used = b.used - cost
    if b.used <= 0 then b.used, b.aux = 0, 0 end
  end

  function token_bucket.drains_in(b, s)
    if b.used == 0 then return 0 end
    local span = min(ceil((b.used * s.every - b.aux) / s.gain), MAX_TOKENS)
    if s.stepped then span = ceil(span / s.period) * s.period end
    return b.at - now + span
  end

  function token_bucket.keep(b, s)
    local keep = token_bucket.drains_in(b, s)
    if b.log ~= '' then
      local refill = ceil((b.used + hidden_tokens(b, s)) * s.every / s.gain)
      keep = max(keep, min(unpack_at(HIDDEN, b.log), b.at + min(refill, MAX_FACTOR)) - now)
    end
    return (s.spent > 0 or s.stepped) and keep + LINGER or keep
  end

  return token_bucket
end
algorithms[1] = algorithms[0] -- a leaky bucket differs only in take.lua
