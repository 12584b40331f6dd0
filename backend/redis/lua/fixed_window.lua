-- Part of the take script. A fixed window counts until it ends at at, and expires then. aux
-- is the time of its first use.
algorithm_builders[FIXED_WINDOW] = function()
  local fixed_window = {}

  function fixed_window.start(bucket, shape)
    bucket.at = window_end(shape.period, unpack(shape.edges))
    bucket.aux = now
  end

  -- Starts a cycle with the usage of the days that it shares with the window before.
  function fixed_window.carry_over(bucket, shape, ended)
    for i = 2, 3 do
      local start = shape.edges[i - 1]
      if shape.edges[i] == bucket.at and ended.at > start then
        local part = (ended.at - start) / (bucket.at - start)
        bucket.used = min(repriced(ended.used, ended, shape), floor(shape.capacity * part))
      end
    end
  end

  function fixed_window.rescale(bucket, shape)
    if outgrows(bucket.used, bucket, shape) then return false end
    bucket.used = repriced(bucket.used, bucket, shape)
    return true
  end

  function fixed_window.rewind(bucket, shape)
    if bucket.aux <= now + CLOCK_SLACK then return false end
    fixed_window.start(bucket, shape)
    return true
  end

  -- Nothing comes back before the window ends, and by then the bucket has expired.
  function fixed_window.advance(bucket)
    return bucket.used
  end

  function fixed_window.charge(bucket, _, cost)
    bucket.used = min(bucket.used + cost, MAX_TOKENS)
  end

  function fixed_window.refund(bucket, _, cost, undo_at)
    -- A charge from before the first use was an earlier window's, and has lapsed with it.
    if undo_at == 0 or undo_at >= bucket.aux then
      bucket.used = max(bucket.used - cost, 0)
    end
  end

  function fixed_window.keep(bucket, shape)
    -- A cycle that refunds have emptied still holds its days.
    if bucket.used > 0 or (shape.is_cycle and bucket.aux < now) then return bucket.at - now end
    return 0
  end

  return fixed_window
end
