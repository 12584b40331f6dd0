-- This file, the algorithms and take.lua are joined into one script. They
-- mirror internal/bucket, where the algorithms are explained.
--
-- Lua has only doubles. Tokens stay below 2^53 and divisors below 2^50, so sums
-- are exact; products are not, and go through muldiv.

local floor, ceil, min, max = math.floor, math.ceil, math.min, math.max
local pack, unpack_at = struct.pack, struct.unpack

local MAX_TOKENS = 4e15
-- Redis runs all of a script each time, so an algorithm is built only when used.
local algorithms = {}

-- What rounding took from product = a * b (Dekker's method: the halves of each
-- factor multiply without loss).
local function rounding_error(a, b, product)
  local split_a, split_b = a * 134217729, b * 134217729
  local a_high, b_high = split_a - (split_a - a), split_b - (split_b - b)
  local a_low, b_low = a - a_high, b - b_high
  return a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low
end

-- The exact quotient and remainder of a * b / c. The quotient saturates.
local function muldiv(a, b, c)
  local product = a * b
  local remainder, quotient
  if product < MAX_TOKENS then
    remainder = product % c
    return (product - remainder) / c, remainder
  end
  quotient = floor(product / c)
  if quotient > MAX_TOKENS + 8 then return MAX_TOKENS, 0 end
  local back = quotient * c
  remainder = (product - back) + (rounding_error(a, b, product) - rounding_error(quotient, c, back))
  while remainder < 0 do quotient, remainder = quotient - 1, remainder + c end
  while remainder >= c do quotient, remainder = quotient + 1, remainder - c end
  if quotient >= MAX_TOKENS then return MAX_TOKENS, 0 end
  return quotient, remainder
end

local function repriced(tokens, b, s)
  return floor(min(tokens * s.price / b.price, MAX_TOKENS))
end

local function outgrows(tokens, b, s)
  return s.price > b.price and repriced(tokens, b, s) > s.capacity
end
