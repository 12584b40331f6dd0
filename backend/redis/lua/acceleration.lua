algorithms[8] = function()
  local WATCHING, HOLDING, PHASES, MAX_OFFERED = 1, 2, 4, MAX_TOKENS / 2
  local guard = {}

  function guard.apply(b, s, op, _, cost)
    local used, at, earlier, phase = b.used, b.at, floor(b.aux / PHASES), b.aux % PHASES
    if b.expires <= now or at > now + CLOCK_SLACK or op == RESET then used, at, earlier, phase = 0, now, 0, 0 end
    local function tripped(offered) return phase == HOLDING or phase == WATCHING and offered > earlier + s.capacity end

    local elapsed = max(now - at, 0)
    local whole = elapsed - elapsed % s.period
    for _ = 1, min(whole / s.period, 2) do
      if tripped(used) and used > earlier and used >= s.spent then phase = HOLDING else phase, earlier = WATCHING, used end
      used = 0
    end
    at = at + whole

    local denied = op ~= RESET and tripped(used + cost)
    if op == TAKE or op == RESET then
      b = {used = used, at = at, aux = earlier * PHASES + phase, price = 1, expires = 0, log = '', dirty = true}
      if op == TAKE then b.used, b.expires = min(used + cost, MAX_OFFERED), at + s.every end
    end
    return b, denied
  end

  return guard
end
