algorithms[3] = function()
  local sliding_window = {}

  function sliding_window.start(b, s, now)
    b.at = now - now % s.period + s.period
  end

  function sliding_window.rescale(b, s)
    if outgrows(max(b.used, b.aux), b, s) then return false end
    b.used, b.aux = repriced(b.used, b, s), repriced(b.aux, b, s)
    return true
  end

  function sliding_window.advance(b, s, now)
    if now >= b.at then
      b.used, b.aux, b.at = 0, b.used, b.at + s.period
    end
    local carried, fraction = muldiv(min(b.aux, s.capacity), min(b.at - now, s.period), s.period)
    return b.used + carried + min(fraction, 1)
  end

  local function count_of(b, s, at)
    return at >= b.at - s.period and 'used' or at >= b.at - 2 * s.period and 'aux'
  end

  function sliding_window.charge(b, s, _, cost, beside)
    local count = count_of(b, s, beside) or 'used'
    b[count] = min(b[count] + cost, MAX_TOKENS)
  end

  function sliding_window.refund(b, s, cost, undo_at)
    local count = count_of(b, s, undo_at)
    if undo_at == 0 then
      b.used, b.aux = max(b.used - cost, 0), max(b.aux - max(cost - b.used, 0), 0)
    elseif count then
      b[count] = max(b[count] - cost, 0)
    end
  end

  function sliding_window.time_until(b, s, now, level)
    local finish, fading, room = b.at, min(b.aux, s.capacity), level - b.used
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
