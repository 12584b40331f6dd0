-- Part of the take script. An acceleration guard counts in whole periods from its first call.
-- It trips when a period's count exceeds the earlier level by more than shape.capacity. It then
-- holds until a period is back at that level, or is under shape.spent. It forgets a caller
-- after shape.every. acceleration.go, in package bucket, explains which level that is.
--
-- used is the count of the period that began at at. aux packs the earlier level with the
-- phase, and price packs the usual level with the number of lulls.
algorithm_builders[ACCELERATION] = function()
  local FIRST_PERIOD = 0 -- which has nothing to be compared with
  local WATCHING = 1
  local HOLDING = 2
  local PHASES = 4
  local MAX_OFFERED = MAX_TOKENS / 2 -- so that aux is exact
  local LONGEST_LULL = 5
  local FIRM_HOLD = 5
  local LULL_ROOM = 8
  local MAX_USUAL = MAX_TOKENS / 4 -- so that price is exact
  local guard = {}

  function guard.apply(bucket, shape, op, always, cost, undoes_at, _, admitted)
    local used = 0
    local at = now
    local earlier = 0
    local phase = FIRST_PERIOD
    local usual = 0
    local lulls = 0
    local is_forgotten = bucket.expires <= now or bucket.at + shape.every <= now
    if not is_forgotten and bucket.at <= now + CLOCK_SLACK and op ~= RESET then
      used = bucket.used
      at = bucket.at
      earlier = floor(bucket.aux / PHASES)
      phase = bucket.aux % PHASES
      local history = max(floor(bucket.price) - 1, 0)
      usual = floor(history / LULL_ROOM)
      lulls = history % LULL_ROOM
    end

    local function is_tripped(offered)
      return phase == HOLDING or (phase == WATCHING and offered > earlier + shape.capacity)
    end

    -- Close the periods that have ended. The second was empty, so any more would change nothing.
    local elapsed = max(now - at, 0)
    local in_whole_periods = elapsed - elapsed % shape.period
    for _ = 1, min(in_whole_periods / shape.period, 2) do
      if is_tripped(used) and used > earlier and used >= shape.spent then
        -- While it holds, lulls counts the periods held.
        if phase ~= HOLDING then
          phase = HOLDING
          lulls = 0
        elseif lulls < FIRM_HOLD then
          lulls = lulls + 1
        else
          earlier = min(earlier + shape.capacity, MAX_OFFERED)
        end
      elseif used > 0 then
        if phase == HOLDING then lulls = 0 end
        phase = WATCHING
        local is_lull = used + shape.capacity < usual
        if is_lull and lulls < LONGEST_LULL then
          lulls = lulls + 1
          earlier = usual
        else
          if is_lull or used > usual then usual = min(used, MAX_USUAL) end
          lulls = 0
          earlier = used
        end
      elseif phase == HOLDING then
        phase = WATCHING
        lulls = 0
      end
      used = 0
    end
    at = at + in_whole_periods

    local denied = op ~= RESET and op ~= REFUND and is_tripped(used + cost)
    local expires = at + shape.every
    local counts = op == TAKE and (always or (admitted and not denied))
    local was_stopped = not counts and not denied and cost > 0 and op ~= PEEK
    local ends_lull = was_stopped and phase == WATCHING and lulls > 0
    if ends_lull then lulls = 0 end
    if counts then
      used = min(used + cost, MAX_OFFERED)
    elseif op == REFUND and used > 0 and undoes_at >= at then
      used = max(used - cost, 0)
    elseif op == RESET then
      expires = 0
    elseif not ends_lull then
      return bucket, denied
    end
    local changed = {
      used = used,
      at = at,
      aux = earlier * PHASES + phase,
      price = usual * LULL_ROOM + lulls + 1,
      expires = expires,
      log = '',
      dirty = true,
    }
    return changed, denied
  end

  return guard
end
