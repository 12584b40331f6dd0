algorithms[4] = function()
  local MAX_ENTRIES, FINE_PRICE, LONGEST_WALK = 10000, 1e5, 128
  local pages = log_pages()
  local entry, set = pages.entry, pages.set
  local sliding_log = {load = pages.load, save = pages.save, entry = entry, set = set}

  -- Returns the first entry that is no older than a time.
  local function search(b, at)
    local low, high = b.first, b.last + 1
    while low < high do
      local middle = floor((low + high) / 2)
      if entry(b, middle) < at then low = middle + 1 else high = middle end
    end
    return low
  end

  function sliding_log.start(b)
    b.first = b.last + 1
  end

  function sliding_log.rescale(b, s)
    if outgrows(b.used, b, s) or s.price > b.price and b.price >= FINE_PRICE then return false end
    b.used = 0
    for i = b.first, b.last do
      local at, tokens = entry(b, i)
      tokens = repriced(tokens, b, s)
      set(b, i, at, tokens)
      b.used = b.used + tokens
    end
    pages.drop_empty_end(b)
    return true
  end

  function sliding_log.rewind(b)
    local ahead = b.last >= b.first and entry(b, b.last) - now or 0
    if ahead <= CLOCK_SLACK then return false end
    for i = b.first, b.last do
      local at, tokens = entry(b, i)
      set(b, i, at - ahead, tokens)
    end
    return true
  end

  function sliding_log.advance(b, s)
    while b.first <= b.last do
      local at, tokens = entry(b, b.first)
      if at + s.period > now then return b.used end
      b.used, b.first = b.used - tokens, b.first + 1
    end
    b.used = 0
    return 0
  end

  function sliding_log.charge(b, _, cost, beside)
    b.used = b.used + cost
    local i = beside > 0 and search(b, beside) or b.last + 1
    local joins = i <= b.last and entry(b, i) == beside
    if joins then set(b, i, beside, select(2, entry(b, i)) + cost) end
    while b.used > MAX_TOKENS and b.first <= b.last do
      local at, tokens = entry(b, b.first)
      local excess = min(b.used - MAX_TOKENS, tokens)
      b.used = b.used - excess
      if excess == tokens then b.first = b.first + 1 else set(b, b.first, at, tokens - excess) end
    end
    if joins then return end

    local at, tokens = now, 0
    if b.last >= b.first then at, tokens = entry(b, b.last) end
    if b.last - b.first + 1 < MAX_ENTRIES then b.last, tokens = b.last + 1, 0 end
    set(b, b.last, max(now, at), tokens + cost)
  end

  function sliding_log.refund(b, _, cost, undo_at)
    local from, to = b.first, b.last
    if undo_at ~= 0 then from, to = search(b, undo_at), search(b, undo_at + 1) - 1 end
    for i = to, from, -1 do
      if cost == 0 then break end
      local at, tokens = entry(b, i)
      local back = min(cost, tokens)
      set(b, i, at, tokens - back)
      b.used, cost = b.used - back, cost - back
    end
    pages.drop_empty_end(b)
  end

  -- The caller never sees a log, so this is the one algorithm that works out a wait.
  function sliding_log.time_until(b, s, level)
    local used, lapsing, count = b.used, 0, b.last - b.first + 1
    while used > level and lapsing < min(LONGEST_WALK, count) do
      used, lapsing = used - select(2, entry(b, b.first + lapsing)), lapsing + 1
    end
    if used > level then lapsing = lapsing + ceil((count - lapsing) * ((used - level) / used)) end
    return lapsing > 0 and entry(b, b.first + lapsing - 1) + s.period - now or 0
  end

  function sliding_log.keep(b, s)
    return b.last >= b.first and entry(b, b.last) + s.period - now or 0
  end

  return sliding_log
end
