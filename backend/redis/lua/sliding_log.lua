-- Part of the take script. A sliding log remembers each charge for one period, oldest first,
-- and used is their sum. log_pages.lua says how it is stored.
algorithm_builders[SLIDING_LOG] = function()
  local MAX_ENTRIES = 10000 -- backend.MaxLogEntries
  -- The least price at which a lower limit's costs lose next to nothing to rounding.
  local FINE_PRICE = 1e5
  -- The most entries that are read to work out a wait.
  local LONGEST_WALK = 128

  local pages = log_pages()
  local entry = pages.entry
  local set = pages.set
  local sliding_log = {load = pages.load, save = pages.save, entry = entry, set = set}

  -- Returns the number of the first entry that is no older than a time.
  local function search(bucket, at)
    local low = bucket.first
    local high = bucket.last + 1
    while low < high do
      local middle = floor((low + high) / 2)
      if entry(bucket, middle) < at then
        low = middle + 1
      else
        high = middle
      end
    end
    return low
  end

  function sliding_log.start(bucket)
    bucket.first = bucket.last + 1
  end

  function sliding_log.rescale(bucket, shape)
    if outgrows(bucket.used, bucket, shape) then return false end
    -- Restating every entry is slow, so a log stays at the price of its highest limit.
    if shape.price > bucket.price and bucket.price >= FINE_PRICE then return false end
    bucket.used = 0
    for i = bucket.first, bucket.last do
      local at, tokens = entry(bucket, i)
      tokens = repriced(tokens, bucket, shape)
      set(bucket, i, at, tokens)
      bucket.used = bucket.used + tokens
    end
    pages.drop_empty_end(bucket)
    return true
  end

  function sliding_log.rewind(bucket)
    if bucket.last < bucket.first then return false end
    local ahead = entry(bucket, bucket.last) - now
    if ahead <= CLOCK_SLACK then return false end
    for i = bucket.first, bucket.last do
      local at, tokens = entry(bucket, i)
      set(bucket, i, at - ahead, tokens)
    end
    return true
  end

  function sliding_log.advance(bucket, shape)
    while bucket.first <= bucket.last do
      local at, tokens = entry(bucket, bucket.first)
      if at + shape.period > now then return bucket.used end
      bucket.used = bucket.used - tokens
      bucket.first = bucket.first + 1
    end
    bucket.used = 0
    return 0
  end

  function sliding_log.charge(bucket, _, cost, adds_to)
    bucket.used = bucket.used + cost

    -- A charge that adds to an earlier one joins its entry, and so lapses with it.
    local joins = false
    if adds_to > 0 then
      local i = search(bucket, adds_to)
      joins = i <= bucket.last and entry(bucket, i) == adds_to
      if joins then
        local _, tokens = entry(bucket, i)
        set(bucket, i, adds_to, tokens + cost)
      end
    end

    -- An overdraft past MAX_TOKENS comes off the oldest charges.
    while bucket.used > MAX_TOKENS and bucket.first <= bucket.last do
      local at, tokens = entry(bucket, bucket.first)
      local excess = min(bucket.used - MAX_TOKENS, tokens)
      bucket.used = bucket.used - excess
      if excess == tokens then
        bucket.first = bucket.first + 1
      else
        set(bucket, bucket.first, at, tokens - excess)
      end
    end
    if joins then return end

    local newest_at = now
    local tokens = 0
    if bucket.last >= bucket.first then newest_at, tokens = entry(bucket, bucket.last) end
    -- A full log adds the charge to its newest entry instead.
    if bucket.last - bucket.first + 1 < MAX_ENTRIES then
      bucket.last = bucket.last + 1
      tokens = 0
    end
    -- The log stays in order even if the clock has stepped back a little.
    set(bucket, bucket.last, max(now, newest_at), tokens + cost)
  end

  -- Takes from the entries made at undo_at or, if that is 0, from any, the newest first.
  function sliding_log.refund(bucket, _, cost, undo_at)
    local oldest = bucket.first
    local newest = bucket.last
    if undo_at ~= 0 then
      oldest = search(bucket, undo_at)
      newest = search(bucket, undo_at + 1) - 1
    end
    for i = newest, oldest, -1 do
      if cost == 0 then break end
      local at, tokens = entry(bucket, i)
      local returned = min(cost, tokens)
      set(bucket, i, at, tokens - returned)
      bucket.used = bucket.used - returned
      cost = cost - returned
    end
    pages.drop_empty_end(bucket)
  end

  -- Returns the time until at most level tokens are in use. Go never sees a log, so this is
  -- the one algorithm of tokens that works out a wait.
  function sliding_log.time_until(bucket, shape, level)
    local used = bucket.used
    local count = bucket.last - bucket.first + 1
    local lapsing = 0 -- how many entries must lapse
    while used > level and lapsing < min(LONGEST_WALK, count) do
      local _, tokens = entry(bucket, bucket.first + lapsing)
      used = used - tokens
      lapsing = lapsing + 1
    end
    if used > level then
      -- The rest are taken to be of one size.
      lapsing = lapsing + ceil((count - lapsing) * ((used - level) / used))
    end
    if lapsing > 0 then return entry(bucket, bucket.first + lapsing - 1) + shape.period - now end
    return 0
  end

  function sliding_log.keep(bucket, shape)
    if bucket.last < bucket.first then return 0 end
    return entry(bucket, bucket.last) + shape.period - now
  end

  return sliding_log
end
