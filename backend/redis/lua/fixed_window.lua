algorithms[2] = function()
  local fixed_window = {}

  -- Lua knows no time zones. The caller sends the calendar's boundaries around
  -- its own time, and Redis's clock chooses among them.
  function fixed_window.start(b, s)
    b.at, b.aux = now - now % s.period + s.period, now
    for i = 3, 1, -1 do
      if s.edges[i] > now then b.at = s.edges[i] end
    end
  end

  function fixed_window.rescale(b, s)
    if outgrows(b.used, b, s) then return false end
    b.used = repriced(b.used, b, s)
    return true
  end

  function fixed_window.rewind(b, s)
    if b.aux <= now + CLOCK_SLACK then return false end
    fixed_window.start(b, s)
    return true
  end

  function fixed_window.advance(b)
    return b.used
  end

  function fixed_window.charge(b, _, cost)
    b.used = min(b.used + cost, MAX_TOKENS)
  end

  function fixed_window.refund(b, _, cost, undo_at)
    if undo_at == 0 or undo_at >= b.aux then b.used = max(b.used - cost, 0) end
  end

  function fixed_window.keep(b)
    return b.used > 0 and b.at - now or 0
  end

  return fixed_window
end
