-- A counter is a plain integer under a key that names its window, as in
-- envoyproxy/ratelimit. The caller picked the window, so it also works out the
-- waits; the key lives for a period after its last write.
algorithms[5] = function()
  local counter = algorithms[2]()

  function counter.decode(value, now)
    local count = min(max(floor(tonumber(value) or 0), 0), MAX_TOKENS)
    return count, 0, 0, 1, now + 1
  end

  function counter.encode(b)
    return string.format('%d', b.used)
  end

  function counter.start() end

  function counter.refund(b, _, cost)
    b.used = max(b.used - cost, 0)
  end

  function counter.time_until() return 0 end

  -- A charge of nothing still creates the key there, so it does here.
  function counter.horizon(b, s, _, always)
    return 0, (b.dirty or always) and s.period or 0
  end

  return counter
end
