-- The log is one string of (time, tokens) pairs, oldest first.
algorithms[4] = function()
  local ENTRY, SIZE, MAX_ENTRIES = '<dd', 16, 10000
  local sliding_log = {}

  -- Visits entries from the newest while change returns the tokens they keep,
  -- and returns the older part of the log and the rewritten rest.
  local function rewrite(log, change)
    local kept, stop = {}, #log
    while stop > 0 do
      local at, tokens = unpack_at(ENTRY, log, stop - SIZE + 1)
      local left, keep = change(at, tokens)
      if not left then break end
      if keep then kept[#kept + 1] = pack(ENTRY, at, left) end
      stop = stop - SIZE
    end
    for i = 1, #kept / 2 do kept[i], kept[#kept + 1 - i] = kept[#kept + 1 - i], kept[i] end
    return log:sub(1, stop), table.concat(kept)
  end

  local function add_to_entry(b, position, tokens)
    local at, before = unpack_at(ENTRY, b.log, position)
    local entry = before + tokens > 0 and pack(ENTRY, at, before + tokens) or ''
    b.log = b.log:sub(1, position - 1) .. entry .. b.log:sub(position + SIZE)
  end

  function sliding_log.start() end

  function sliding_log.rescale(b, s)
    if outgrows(b.used, b, s) then return false end
    b.used = 0
    b.log = select(2, rewrite(b.log, function(_, tokens)
      tokens = repriced(tokens, b, s)
      b.used = b.used + tokens
      return tokens, true
    end))
    return true
  end

  function sliding_log.advance(b, s, now)
    local first = 1
    while first < #b.log do
      local at, tokens = unpack_at(ENTRY, b.log, first)
      if at > now - s.period then break end
      b.used, first = b.used - tokens, first + SIZE
    end
    if first > 1 then b.log = b.log:sub(first) end
    return b.used
  end

  function sliding_log.charge(b, _, now, cost, beside)
    b.used = b.used + cost
    while b.used > MAX_TOKENS do
      local excess = min(b.used - MAX_TOKENS, (select(2, unpack_at(ENTRY, b.log))))
      b.used = b.used - excess
      add_to_entry(b, 1, -excess)
    end
    for position = 1, beside > 0 and #b.log or 0, SIZE do
      if unpack_at(ENTRY, b.log, position) == beside then return add_to_entry(b, position, cost) end
    end
    if #b.log > 0 then
      local at, tokens = unpack_at(ENTRY, b.log, #b.log - SIZE + 1)
      now = max(now, at)
      if #b.log >= MAX_ENTRIES * SIZE then cost, b.log = cost + tokens, b.log:sub(1, -SIZE - 1) end
    end
    b.log = b.log .. pack(ENTRY, now, cost)
  end

  function sliding_log.refund(b, _, cost, undo_at)
    local older, newer = rewrite(b.log, function(at, tokens)
      if cost == 0 then return end
      if undo_at ~= 0 and at ~= undo_at then return tokens, true end
      local back = min(cost, tokens)
      b.used, cost = b.used - back, cost - back
      return tokens - back, tokens > back
    end)
    b.log = older .. newer
  end

  function sliding_log.time_until(b, s, now, level)
    local used, position, wait = b.used, 1, 0
    while used > level do
      local at, tokens = unpack_at(ENTRY, b.log, position)
      used, position, wait = used - tokens, position + SIZE, at + s.period - now
    end
    return wait
  end

  function sliding_log.horizon(b, s, now)
    local reset = 0
    if #b.log > 0 then reset = unpack_at(ENTRY, b.log, #b.log - SIZE + 1) + s.period - now end
    return reset, reset
  end

  return sliding_log
end
