-- A bucket of places is a sorted set of their names, scored by when they were taken.
-- b.taken lists those that this batch has added, newest first.
algorithms[7] = function()
  local PLACE_WAIT = 50000
  local places = {}

  local function digits(n) return string.format('%.0f', n) end

  function places.load(key)
    return {file = {key = key}, count = 0}
  end

  function places.apply(b, s, op, _, cost, place, _, admitted)
    local file = b.file
    -- These land whatever becomes of the call, and twice is the same as once.
    if op == REFUND then
      file.period = redis.pcall('ZREM', file.key, digits(place)) == 0 and file.period
    elseif op == RESET then
      redis.pcall('ZREMRANGEBYSCORE', file.key, '-inf', '+inf')
      b, file.period = {file = file, count = 0}, nil
    end
    if file.period ~= s.period then
      file.period, file.held = s.period, redis.pcall('ZCOUNT', file.key, '(' .. digits(now - s.period), '+inf')
      if type(file.held) ~= 'number' then file.held, file.foreign = 0, true end
    end

    local denied = false
    if op ~= REFUND and op ~= RESET and not (op == TAKE and b.taken and b.taken.place == place) then
      denied = file.held + b.count + cost > s.capacity
      if op == TAKE and admitted and not denied then
        b = {file = file, count = b.count + 1, taken = {place = place, before = b.taken}, period = s.period, dirty = true}
      end
    end
    local used = file.held + b.count
    return b, denied, denied and PLACE_WAIT or 0, used, used > 0 and PLACE_WAIT or 0
  end

  function places.save(b)
    local key, members, taken, score = b.file.key, {}, b.taken, digits(now)
    while taken do
      members[#members + 1], members[#members + 2], taken = score, digits(taken.place), taken.before
    end
    call('ZADD', key, unpack(members))
    call('ZREMRANGEBYSCORE', key, '-inf', digits(now - b.period))
    call('EXPIRE', key, seconds_to_keep({expires = now + b.period}))
  end

  return places
end
