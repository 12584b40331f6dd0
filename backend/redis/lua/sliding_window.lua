-- Part of the take script. A sliding window counts in used the window that ends at at. It
-- adds the previous window's count, aux, in proportion to how much of this one is left.
algorithm_builders[SLIDING_WINDOW] = function()
  local sliding_window = {}

  function sliding_window.start(bucket, shape)
    bucket.at = now - now % shape.period + shape.period
  end

  function sliding_window.rescale(bucket, shape)
    if outgrows(max(bucket.used, bucket.aux), bucket, shape) then return false end
    bucket.used = repriced(bucket.used, bucket, shape)
    bucket.aux = repriced(bucket.aux, bucket, shape)
    return true
  end

  function sliding_window.rewind(bucket, shape)
    if bucket.at - shape.period <= now + CLOCK_SLACK then return false end
    sliding_window.start(bucket, shape)
    return true
  end

  function sliding_window.advance(bucket, shape)
    -- One step is enough, since the bucket expires when the next window ends.
    if now >= bucket.at then
      bucket.aux = bucket.used
      bucket.used = 0
      bucket.at = bucket.at + shape.period
    end
    -- An overdraft ends with its window, and a part of a token counts as a whole one.
    local previous = min(bucket.aux, shape.capacity)
    local time_left = min(bucket.at - now, shape.period)
    local carried, fraction = muldiv(previous, time_left, shape.period)
    return bucket.used + carried + min(fraction, 1)
  end

  -- Returns the name of the field that counts a charge made at a time, or nil if that has lapsed.
  local function field_for(bucket, shape, at)
    if at >= bucket.at - shape.period then return 'used' end
    if at >= bucket.at - 2 * shape.period then return 'aux' end
    return nil
  end

  function sliding_window.charge(bucket, shape, cost, adds_to)
    local field = field_for(bucket, shape, adds_to) or 'used'
    bucket[field] = min(bucket[field] + cost, MAX_TOKENS)
  end

  function sliding_window.refund(bucket, shape, cost, undo_at)
    if undo_at == 0 then
      -- With no charge named, the newest usage goes first.
      local rest = max(cost - bucket.used, 0)
      bucket.used = max(bucket.used - cost, 0)
      bucket.aux = max(bucket.aux - rest, 0)
      return
    end
    local field = field_for(bucket, shape, undo_at)
    if field then bucket[field] = max(bucket[field] - cost, 0) end
  end

  function sliding_window.keep(bucket, shape)
    if bucket.used > 0 then return bucket.at - now + shape.period end
    if bucket.aux > 0 then return bucket.at - now end
    return 0
  end

  return sliding_window
end
