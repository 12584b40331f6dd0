-- The files of the take script are joined in the order that scripts.go gives. They
-- mirror internal/bucket, where the algorithms are explained, as far as it changes a
-- bucket. Waits and levels are worked out there, from the values that the script read.
--
-- Lua has only doubles. Tokens stay below 2^53 and divisors below 2^50, so sums
-- are exact; products are not, and go through muldiv.

local pack, unpack_at, call = struct.pack, struct.unpack, redis.call

local MAX_TOKENS = 4e15
local CLOCK_SLACK, EXPIRY_SLACK = 1e5, 1000
local STATE, STATE_SIZE = '<ddddd', 40

-- The exact quotient and remainder of a * b / c. The quotient saturates.
local function muldiv(a, b, c)
  local product = a * b
  local remainder, quotient
  if product < MAX_TOKENS then
    remainder = product % c
    return (product - remainder) / c, remainder
  end

  -- What rounding took from p = x * y (Dekker's method: the halves of each factor
  -- multiply without loss).
  local function rounding_error(x, y, p)
    local split_x, split_y = x * 134217729, y * 134217729
    local x_high, y_high = split_x - (split_x - x), split_y - (split_y - y)
    local x_low, y_low = x - x_high, y - y_high
    return x_high * y_high - p + x_high * y_low + x_low * y_high + x_low * y_low
  end
  quotient = math.floor(product / c)
  if quotient > MAX_TOKENS + 8 then return MAX_TOKENS, 0 end
  local back = quotient * c
  remainder = (product - back) + (rounding_error(a, b, product) - rounding_error(quotient, c, back))
  while remainder < 0 do quotient, remainder = quotient - 1, remainder + c end
  while remainder >= c do quotient, remainder = quotient + 1, remainder - c end
  if quotient >= MAX_TOKENS then return MAX_TOKENS, 0 end
  return quotient, remainder
end
