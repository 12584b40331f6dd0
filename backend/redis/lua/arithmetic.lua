-- The take script decides a batch of calls in order, each all or nothing. It is this file
-- and those after it, joined in the order that batch.go gives, so they share their locals.
--
-- KEYS   each bucket of the batch, once, unless they are in several slots of a cluster
-- ARGV   any such keys; the head, with the time, two flags and the shapes; and the body, with
--        the requests
-- Reply  each key's value before the batch, and then one string: the time, the number of
--        requests decided, and the results of those on sliding logs and places. It is empty,
--        and nothing has changed, if a key in ARGV is another node's
--
-- arguments.lua lists the fields of the head and the body.
--
-- The script mirrors backend/internal/bucket, where the algorithms are explained, as far as
-- that changes a bucket. Waits and levels are worked out there, from the values in the reply.
-- The two must agree to the token, so the order of floating-point operations matters.
--
-- Lua has only doubles. Tokens stay below 2^53 and divisors below 2^50, so sums
-- are exact; products are not, and go through muldiv. Only a token bucket's debt goes higher,
-- and token_bucket.lua says how that rounds. Times are Unix microseconds.

-- A local is quicker to reach than a field of a global.
local pack = struct.pack
local unpack_at = struct.unpack
local call = redis.call

local MAX_TOKENS = 4e15 -- backend.MaxTokens
-- How far a clock may step back and simply be waited for.
local CLOCK_SLACK = 1e5
-- How far an expiry may fall short before it is put off, so that rounding causes no write.
local EXPIRY_SLACK = 1000
local CYCLE_MEMORY = 32 * 24 * 3600e6 -- bucket.CycleMemory
-- The most by which a sum past 2^53 can have been rounded.
local GRAIN = 64

-- A stored bucket starts with used, at, aux, price and expires. Each algorithm says what it
-- keeps in at and aux. From expires on, a bucket is the same as a new one.
local STATE = '<ddddd'
local STATE_SIZE = 40

-- Returns what rounding took from the product of x and y. This is Dekker's method: each
-- factor is split into two halves, which multiply without loss.
local function rounding_error(x, y, rounded)
  local SPLITTER = 134217729 -- 2^27 + 1
  local split_x = x * SPLITTER
  local split_y = y * SPLITTER
  local x_high = split_x - (split_x - x)
  local y_high = split_y - (split_y - y)
  local x_low = x - x_high
  local y_low = y - y_high
  return x_high * y_high - rounded + x_high * y_low + x_low * y_high + x_low * y_low
end

-- Returns the exact quotient and remainder of a * b / c. The quotient saturates at MAX_TOKENS.
local function muldiv(a, b, c)
  local product = a * b
  if product < MAX_TOKENS then
    -- A product this small has not been rounded.
    local remainder = product % c
    return (product - remainder) / c, remainder
  end

  -- This estimate may be off by a few either way. Its exact remainder shows by how many.
  local quotient = math.floor(product / c)
  if quotient > MAX_TOKENS + 8 then return MAX_TOKENS, 0 end
  local multiple = quotient * c
  local remainder = (product - multiple) + (rounding_error(a, b, product) - rounding_error(quotient, c, multiple))
  while remainder < 0 do
    quotient = quotient - 1
    remainder = remainder + c
  end
  while remainder >= c do
    quotient = quotient + 1
    remainder = remainder - c
  end
  if quotient >= MAX_TOKENS then return MAX_TOKENS, 0 end
  return quotient, remainder
end

-- Returns the whole tokens that a token bucket regains in some time, and the fraction of another.
local function gain_in(elapsed, gain, every)
  local tokens, fraction = muldiv(elapsed, gain, every)
  if tokens < MAX_TOKENS then return tokens, fraction end
  -- muldiv saturates, and more than that may be owed or hidden.
  return math.floor(elapsed * gain / every) + GRAIN, 0
end

