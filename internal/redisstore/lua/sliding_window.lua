algorithms[3] = function()
  local sliding_window = {charge = algorithms[2]().charge}

  function sliding_window.start(b, s, now)
    b.at = now - now % s.period + s.period
  end

  function sliding_window.rescale(b, s)
    b.used, b.aux = repriced(b.used, b, s), repriced(b.aux, b, s)
  end

  function sliding_window.advance(b, s, now)
    if now >= b.at then
      b.used, b.aux, b.at = 0, min(b.used, s.capacity), b.at + s.period
    end
    local carried, fraction = muldiv(b.aux, min(b.at - now, s.period), s.period)
    return b.used + carried + min(fraction, 1)
  end

  function sliding_window.refund(b, s, cost, undo_at)
    if undo_at == 0 or undo_at >= b.at - s.period then
      local current = min(cost, b.used)
      b.used, cost = b.used - current, cost - current
    end
    if undo_at == 0 then b.aux = max(b.aux - cost, 0) end
  end

  function sliding_window.time_until(b, s, now, level)
    local finish, fading, room = b.at, b.aux, level - b.used
    if room < 0 then finish, fading, room = b.at + s.period, min(b.used, s.capacity), level end
    local early = s.period
    if fading > room then early = muldiv(room, s.period, fading) end
    return max(finish - early - now, 0)
  end

  function sliding_window.horizon(b, s, now)
    local reset = b.at - now
    if b.used > 0 then return reset, reset + s.period end
    return reset, b.aux > 0 and reset or 0
  end

  return sliding_window
end
