local floor, ceil, min, max = math.floor, math.ceil, math.min, math.max

local TAKE, REFUND, PEEK, RESET = 0, 2, 3, 4

-- Redis runs all of a script each time, so an algorithm is built only when used.
local algorithms = {}

local function repriced(tokens, b, s)
  return floor(min(tokens * s.price / b.price, MAX_TOKENS))
end

local function outgrows(tokens, b, s)
  return s.price > b.price and repriced(tokens, b, s) > s.capacity
end

local function is_count(n, most) return n >= 0 and n <= most and n % 1 == 0 end

-- Reads a bucket's 40 bytes. It returns nothing if they cannot be a bucket's.
local function decode(value)
  local b = {used = 0, at = 0, aux = 0, price = 0, expires = 0, log = '', dirty = false}
  if not value then return b end
  if #value < STATE_SIZE then return end
  local used, at, aux, price, expires = unpack_at(STATE, value)
  expires = floor(expires) -- take_plain.lua may have marked it
  if expires > now then
    if not (is_count(used, 2 * MAX_TOKENS) and is_count(at, 2 ^ 53) and is_count(aux, 2 ^ 53) and
      is_count(expires, 2 ^ 53) and price > 0 and price < 1e30) then return end
    b.used, b.at, b.aux, b.price, b.expires = used, at, aux, price, expires
  end
  return b
end

local function seconds_to_keep(b)
  return string.format('%d', ceil((max(b.expires - now, 0) + grace) / 1e6))
end
