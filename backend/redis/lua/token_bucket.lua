-- Part of the take script. A token bucket regains shape.gain tokens in shape.every
-- microseconds. at is its last refill, and aux the fraction of a token that was left over
-- from that, in units of 1 / shape.every.
--
-- One whose limit is lowered may have used more than it now holds. It shows an empty bucket,
-- and hides the rest in case the higher limit comes back. Its log then holds a time, and an
-- amount in millionths of a unit, which fades evenly to nothing by that time.
--
-- A level past MAX_TOKENS is a debt, which is stored as a part of that amount. The time is
-- then OWED_MARK plus the grains of debt. See backend/internal/bucket/debt.go.
algorithm_builders[TOKEN_BUCKET] = function()
  -- How long a full bucket is kept if a new one would start emptier, or refill on another beat.
  local LEAST_LINGER = 3600e6
  -- For how many periods it is kept if a new one would start emptier, when that is longer.
  local SAVED_PERIODS = 10
  local HIDDEN = '<dd'
  local HIDDEN_SIZE = 16
  local MAX_HIDDEN = 4e18
  local MAX_FACTOR = 2 ^ 50 -- backend.MaxFactor
  local MAX_BUCKETS_USED = 128 -- backend.MaxBucketsUsed
  local MAX_EXACT = 2 ^ 53
  local OWED_MARK = 3 * 2 ^ 51
  local token_bucket = {}

  -- Adds tokens to a level. Where that rounds, it errs low.
  local function plus(level, tokens)
    local sum = level + tokens
    if level > MAX_EXACT or sum > MAX_EXACT then return sum - GRAIN end
    return sum
  end

  local function give_back(bucket, tokens)
    bucket.used = plus(bucket.used, -min(tokens, bucket.used))
    if bucket.used <= 0 then
      bucket.used = 0
      bucket.aux = 0
    end
  end

  -- Returns what is hidden, at the shape's price.
  local function hidden_tokens(bucket, shape)
    if bucket.log == '' then return 0 end
    local _, amount = unpack_at(HIDDEN, bucket.log)
    return floor(amount * shape.price / 1e6)
  end

  local function set_hidden(bucket, ends, amount)
    bucket.log = amount > 0 and pack(HIDDEN, ends, amount) or ''
  end

  -- Lets time pass from bucket.at, and takes off the tokens that the shown bucket had no room for.
  local function drain_hidden(bucket, shape, elapsed, spilled)
    local ends, amount = unpack_at(HIDDEN, bucket.log)
    local left = ends - bucket.at
    if left > elapsed then
      amount = ceil(amount * ((left - elapsed) / left))
    else
      amount = 0
    end
    set_hidden(bucket, ends, amount - floor(max(spilled, 0) * 1e6 / shape.price))
  end

  -- Takes in the bytes that follow the state, and returns whether they can be a token bucket's.
  function token_bucket.read_rest(bucket, rest)
    if #rest ~= HIDDEN_SIZE then return false end
    local ends, amount = unpack_at(HIDDEN, rest)
    bucket.log = rest
    return is_count(ends, 2 ^ 53) and is_count(amount, MAX_HIDDEN)
  end

  -- Moves the debt of a bucket that has a log into used.
  function token_bucket.load_debt(bucket)
    local ends, amount = unpack_at(HIDDEN, bucket.log)
    if ends < OWED_MARK then return end
    local debt = (ends - OWED_MARK) * GRAIN
    local hidden = amount - ceil(debt * 1e6 / bucket.price)
    -- An earlier release may have taken off what the bucket regained.
    if hidden < 0 and amount < MAX_HIDDEN then debt = min(debt, floor(amount * bucket.price / 1e6)) end
    bucket.used = bucket.used + debt
    set_hidden(bucket, OWED_MARK, hidden)
  end

  -- Is the reverse of load_debt, for a bucket that is past the usual overdraft.
  function token_bucket.store_debt(bucket)
    local hidden = 0
    if bucket.log ~= '' then hidden = select(2, unpack_at(HIDDEN, bucket.log)) end
    local grains = ceil(max(bucket.used - MAX_TOKENS, 0) / GRAIN)
    local debt = grains * GRAIN
    bucket.used = bucket.used - debt
    set_hidden(bucket, OWED_MARK + grains, min(hidden + ceil(debt * 1e6 / bucket.price), MAX_HIDDEN))
  end

  function token_bucket.start(bucket, shape)
    bucket.used = shape.spent
    bucket.at = now
  end

  function token_bucket.rescale(bucket, shape)
    -- A token that is partly regained is let go, not magnified.
    local level = plus(bucket.used, -min(bucket.aux, 1))
    local was_owed = bucket.log ~= '' and unpack_at(HIDDEN, bucket.log) >= OWED_MARK
    local total = floor(level * shape.price / bucket.price) + hidden_tokens(bucket, shape)
    -- A lower limit starts from an empty bucket, or one as far overdrawn as before.
    local shown = min(total, max(level, shape.capacity))
    if shape.price < bucket.price and (was_owed or total <= 2 * shape.capacity) then shown = total end
    shown = min(shown, MAX_BUCKETS_USED * shape.capacity)
    bucket.used = shown
    bucket.aux = 0

    -- What is hidden fades as fast as the higher limit would have regained more than the
    -- lower. That limit is not at hand, but the bucket's expiry tells its rate.
    local hidden = total - shown
    local span = bucket.expires - bucket.at
    local surplus = total - span * shape.gain / shape.every
    local fade = MAX_FACTOR
    if surplus > 0 then fade = min(ceil(span * hidden / surplus), fade) end
    local ends = was_owed and OWED_MARK or bucket.at + fade
    set_hidden(bucket, ends, min(floor(hidden * 1e6 / shape.price + 0.5), MAX_HIDDEN))
    return true
  end

  function token_bucket.rewind(bucket)
    if bucket.at <= now + CLOCK_SLACK then return false end
    bucket.at = now
    return true
  end

  function token_bucket.advance(bucket, shape)
    -- So large a fraction was left by a limit with another rate.
    if bucket.aux >= shape.every then bucket.aux = 0 end
    local elapsed = now - bucket.at
    if shape.stepped then elapsed = elapsed - elapsed % shape.period end
    if elapsed <= 0 then return bucket.used end

    local gained, fraction = gain_in(elapsed, shape.gain, shape.every)
    fraction = fraction + bucket.aux
    if fraction >= shape.every then
      gained = gained + 1
      fraction = fraction - shape.every
    end
    if bucket.log ~= '' then drain_hidden(bucket, shape, elapsed, gained - bucket.used) end
    bucket.at = bucket.at + elapsed
    bucket.aux = fraction
    give_back(bucket, gained)
    return bucket.used
  end

  function token_bucket.charge(bucket, shape, cost, overdraft)
    local deepest = min(plus(shape.capacity, max(overdraft, shape.capacity)), MAX_BUCKETS_USED * shape.capacity)
    -- The level may be past this request's bound already, and a charge must not lower it.
    bucket.used = max(min(plus(bucket.used, cost), deepest), bucket.used)
  end

  function token_bucket.refund(bucket, shape, cost, undo_at, undo_used)
    if undo_at ~= 0 then
      -- What has come back by itself since the charge is not given back a second time.
      local elapsed = max(bucket.at - undo_at, 0)
      if shape.stepped then elapsed = ceil(elapsed / shape.period) * shape.period end
      local regained = gain_in(elapsed, shape.gain, shape.every)
      cost = min(cost, max(undo_used - regained, 0))
    end
    if bucket.log ~= '' then drain_hidden(bucket, shape, 0, cost - bucket.used) end
    give_back(bucket, cost)
  end

  -- Returns the time until the bucket is full, which is a leaky bucket's wait.
  function token_bucket.drains_in(bucket, shape)
    if bucket.used == 0 then return 0 end
    local span = min(ceil((bucket.used * shape.every - bucket.aux) / shape.gain), MAX_TOKENS)
    if shape.stepped then span = ceil(span / shape.period) * shape.period end
    return bucket.at - now + span
  end

  function token_bucket.keep(bucket, shape)
    local keep = token_bucket.drains_in(bucket, shape)
    if bucket.log ~= '' then
      -- What is hidden is gone once it has faded or has been regained, whichever is sooner.
      local refill_time = ceil((bucket.used + hidden_tokens(bucket, shape)) * shape.every / shape.gain)
      local faded_at = unpack_at(HIDDEN, bucket.log)
      local regained_at = bucket.at + min(refill_time, MAX_FACTOR)
      keep = max(keep, min(faded_at, regained_at) - now)
    end
    if shape.spent > 0 then return keep + min(max(SAVED_PERIODS * shape.period, LEAST_LINGER), MAX_FACTOR) end
    if shape.stepped then return keep + LEAST_LINGER end
    return keep
  end

  return token_bucket
end

-- A leaky bucket is the same level read as a queue. It differs only in when take.lua denies.
algorithm_builders[LEAKY_BUCKET] = algorithm_builders[TOKEN_BUCKET]
