-- Part of the take script. An acceleration guard counts what is offered, denied or not, in
-- whole periods from its first call. It trips when a period's count exceeds the last one's by
-- more than shape.capacity. It then holds until a period is back at the earlier count, or is
-- under shape.spent. It forgets a caller after shape.every.
--
-- used is the count of the period that began at at. aux packs an earlier count with the
-- phase: the last period's count or, while the guard holds, the one before the rise.
algorithm_builders[ACCELERATION] = function()
  local FIRST_PERIOD = 0 -- which has nothing to be compared with
  local WATCHING = 1
  local HOLDING = 2
  local PHASES = 4
  local MAX_OFFERED = MAX_TOKENS / 2 -- so that aux is exact
  local guard = {}

  function guard.apply(bucket, shape, op, _, cost)
    local used = bucket.used
    local at = bucket.at
    local earlier = floor(bucket.aux / PHASES)
    local phase = bucket.aux % PHASES
    if bucket.expires <= now or at > now + CLOCK_SLACK or op == RESET then
      used = 0
      at = now
      earlier = 0
      phase = FIRST_PERIOD
    end

    local function is_tripped(offered)
      return phase == HOLDING or (phase == WATCHING and offered > earlier + shape.capacity)
    end

    -- Close the periods that have ended. The second was empty, so any more would change nothing.
    local elapsed = max(now - at, 0)
    local in_whole_periods = elapsed - elapsed % shape.period
    for _ = 1, min(in_whole_periods / shape.period, 2) do
      if is_tripped(used) and used > earlier and used >= shape.spent then
        phase = HOLDING
      else
        phase = WATCHING
        earlier = used
      end
      used = 0
    end
    at = at + in_whole_periods

    local denied = op ~= RESET and is_tripped(used + cost)
    if op == TAKE or op == RESET then
      -- After a reset it has expired already.
      bucket = {used = used, at = at, aux = earlier * PHASES + phase, price = 1, expires = 0, log = '', dirty = true}
      if op == TAKE then
        bucket.used = min(used + cost, MAX_OFFERED)
        bucket.expires = at + shape.every
      end
    end
    return bucket, denied
  end

  return guard
end
