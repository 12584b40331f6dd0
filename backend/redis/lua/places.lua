-- Part of the take script. A bucket of places is a sorted set of their names, scored by when
-- they were taken. A place lapses after shape.period, which is its lease.
--
-- The set is only counted, never read. A bucket here holds what the batch has added to it:
--   count   how many places
--   taken   a linked list of them, newest first, which copies of the bucket can share
--   period  the lease of the newest
-- Its source has the key, and:
--   held         how many places in the set have not lapsed
--   counted_for  the lease by which they were counted; if it is unset, they must be counted again
--   foreign      whether the key is not a sorted set, and so must be left alone
algorithm_builders[CONCURRENT] = function()
  -- A place may be freed at any moment, so a caller is told to try again soon. This is
  -- bucket.PlaceWait in Go.
  local PLACE_WAIT = 50000
  local places = {}

  -- Lua's own way to write a number keeps only 14 digits.
  local function digits(n)
    return string.format('%.0f', n)
  end

  function places.load(key)
    return {source = {key = key}, count = 0}
  end

  function places.apply(bucket, shape, op, _, cost, place, _, admitted)
    local source = bucket.source
    -- These two are written at once. They land whatever becomes of the call, and its second
    -- pass may repeat them harmlessly. pcall keeps a key of another type from ending the batch.
    if op == REFUND then
      local removed = redis.pcall('ZREM', source.key, digits(place))
      if removed ~= 0 then source.counted_for = nil end
    elseif op == RESET then
      redis.pcall('ZREMRANGEBYSCORE', source.key, '-inf', '+inf')
      source.counted_for = nil
      bucket = {source = source, count = 0}
    end

    if source.counted_for ~= shape.period then
      source.counted_for = shape.period
      source.held = redis.pcall('ZCOUNT', source.key, '(' .. digits(now - shape.period), '+inf')
      if type(source.held) ~= 'number' then
        source.held = 0
        source.foreign = true
      end
    end

    -- A call that names one bucket twice takes one place in it.
    local has_place = op == TAKE and bucket.taken and bucket.taken.place == place
    local denied = false
    if op ~= REFUND and op ~= RESET and not has_place then
      denied = source.held + bucket.count + cost > shape.capacity
      if op == TAKE and admitted and not denied then
        bucket = {
          source = source,
          count = bucket.count + 1,
          taken = {place = place, before = bucket.taken},
          period = shape.period,
          dirty = true,
        }
      end
    end

    local used = source.held + bucket.count
    local wait = denied and PLACE_WAIT or 0
    local reset = used > 0 and PLACE_WAIT or 0
    return bucket, denied, wait, used, reset
  end

  function places.save(bucket)
    local key = bucket.source.key
    local score = digits(now)
    local members = {}
    local taken = bucket.taken
    while taken do
      members[#members + 1] = score
      members[#members + 1] = digits(taken.place)
      taken = taken.before
    end
    call('ZADD', key, unpack(members))
    -- Only this makes the set grow, so this is when lapsed places go.
    call('ZREMRANGEBYSCORE', key, '-inf', digits(now - bucket.period))
    call('EXPIRE', key, seconds_to_keep(now + bucket.period))
  end

  return places
end
