algorithms[3] = function()
  local sliding_window = {}

  function sliding_window.start(b, s)
    b.at = now - now % s.period + s.period
  end

  function sliding_window.rescale(b, s)
    if outgrows(max(b.used, b.aux), b, s) then return false end
    b.used, b.aux = repriced(b.used, b, s), repriced(b.aux, b, s)
    return true
  end

  function sliding_window.rewind(b, s)
    if b.at - s.period <= now + CLOCK_SLACK then return false end
    sliding_window.start(b, s)
    return true
  end

  function sliding_window.advance(b, s)
    if now >= b.at then
      b.used, b.aux, b.at = 0, b.used, b.at + s.period
    end
    local carried, fraction = muldiv(min(b.aux, s.capacity), min(b.at - now, s.period), s.period)
    return b.used + carried + min(fraction, 1)
  end

  local function count_of(b, s, at)
    return at >= b.at - s.period and 'used' or at >= b.at - 2 * s.period and 'aux'
  end

  function sliding_window.charge(b, s, cost, beside)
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

  function sliding_window.keep(b, s)
    return b.used > 0 and b.at - now + s.period or b.aux > 0 and b.at - now or 0
  end

  return sliding_window
end
