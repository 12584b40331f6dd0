-- Part of the take script: what take.lua and the algorithms have in common.
--
-- A bucket is a table of the five stored numbers, and:
--   log     the bytes that are stored after them
--   dirty   whether it must be written
--   ended   for a new bucket, the used, at and price of a window that ran to its end under its key
--   lingers whether its key must outlive it by CYCLE_MEMORY
--   source  only for an algorithm that reads its own key: that key, and what has been read
--           of it. All copies of a bucket share one source.

local floor = math.floor
local ceil = math.ceil
local min = math.min
local max = math.max

-- For each algorithm, a function that builds it. Redis runs all of a script each time, so
-- an algorithm is built only when a batch uses it.
--
-- An algorithm is a table of these steps, which take.lua's apply calls with a bucket and a shape:
--   start    sets up a new bucket
--   rescale  restates it at the shape's price; if that would lose usage, it only returns false
--   rewind   moves it from a clock that was ahead onto this one, and returns whether it had to
--   advance  lets time pass, and returns the tokens in use
--   charge   adds a cost, to the charge that was made at a given time if there is one
--   refund   gives a cost back, from the charge of a given reading if there is one
--   keep     returns how much longer the bucket differs from a new one
--
-- One that can be in debt has load_debt and store_debt, which come before and after those.
--
-- It may have an apply of its own instead of those. If it has load and save, it reads and
-- writes its key itself, and its results go into the reply, since Go never sees the bucket.
local algorithm_builders = {}

-- Returns what tokens that were bought at the bucket's price come to at the shape's.
local function repriced(tokens, bucket, shape)
  return floor(min(tokens * shape.price / bucket.price, MAX_TOKENS))
end

-- Returns whether the shape is a lower limit, which these tokens would overdraw.
local function outgrows(tokens, bucket, shape)
  return shape.price > bucket.price and repriced(tokens, bucket, shape) > shape.capacity
end

local function is_count(n, most)
  return n >= 0 and n <= most and n % 1 == 0
end

-- Reads the state at the start of a value. It returns a new bucket if there is no value or
-- it has expired, and nothing if it cannot be a bucket's.
local function decode(value)
  local bucket = {used = 0, at = 0, aux = 0, price = 0, expires = 0, log = '', dirty = false}
  if not value then return bucket end
  if #value < STATE_SIZE then return end

  local used, at, aux, price, expires = unpack_at(STATE, value)
  expires = floor(expires) -- take_plain.lua may have marked it.
  if expires > now then
    -- Numbers that no bucket has could make the arithmetic fail, and the whole batch with it.
    local is_plausible = is_count(used, 2 * MAX_TOKENS)
      and is_count(at, 2 ^ 53)
      and is_count(aux, 2 ^ 53)
      and is_count(expires, 2 ^ 53)
      and price > 0 and price < 1e30
    if not is_plausible then return end
    bucket.used = used
    bucket.at = at
    bucket.aux = aux
    bucket.price = price
    bucket.expires = expires
  elseif at == expires and now < at + CYCLE_MEMORY and is_count(used, MAX_TOKENS) and price > 0 and price < 1e30 then
    bucket.ended = {used = used, at = at, price = price}
  end
  return bucket
end

-- Returns the TTL for the key of a bucket that expires at a time, as text for a command.
local function seconds_to_keep(expires)
  return string.format('%d', ceil((max(expires - now, 0) + grace) / 1e6))
end
