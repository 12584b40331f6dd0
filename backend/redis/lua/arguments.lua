-- Part of the take script. It reads the arguments, the time and the buckets.
--
-- The head is these fields, in the letters of struct.unpack, and then the shapes:
--   d   now       the time, or 0 for Redis's own
--   d   grace     how long a key is to outlive its bucket
--   B   plain     1 if take_plain.lua knows every kind of request in the batch
--   B   read_all  1 if all keys are to be read at once, as those of a plain batch always are
--
-- A shape is backend.Shape:
--   dddd  capacity, price, gain, every
--   BBB   algorithm, stepped, whether its windows are billing cycles
--   dd    spent, period
--   ddd   the ends of three calendar windows, or zeros
--
-- The body is the requests of each call in turn:
--   H   key        an index into the keys
--   I4  shape      an offset into the head
--   H   following  how many more requests the call has
--   d   cost
--   B   op
--   B   flags      1 for always, plus 2 for advisory
--   H   parent     an index into the keys, or 0
--   H   tombstone  an index into the keys, or 0
--   H   group      the quota group, or 0
--   dd  two extra numbers, which take.lua explains

local SHAPE = '<ddddBBBddddd'
local REQUEST = '<HI4HdBBHHHdd'
local REQUEST_SIZE = 40
local ADVISORY = 2

-- The values of backend.Op. A probe is whatever is none of these.
local TAKE = 0
local REFUND = 2
local PEEK = 3
local RESET = 4

-- The values of backend.Algorithm. Counters and estimated buckets never come here.
local TOKEN_BUCKET = 0
local LEAKY_BUCKET = 1
local FIXED_WINDOW = 2
local SLIDING_WINDOW = 3
local SLIDING_LOG = 4
local CONCURRENT = 7
local ACCELERATION = 8

local body = table.remove(ARGV)
local head = table.remove(ARGV)
-- A cluster takes no KEYS of several slots, so those come in ARGV. across_slots.go explains.
local crosses_slots = #KEYS == 0
local keys = crosses_slots and ARGV or KEYS

local now, grace, plain, read_all = unpack_at('<ddBB', head)
if now == 0 then
  local time = call('TIME')
  now = time[1] * 1e6 + time[2]
end

-- Each key's value before the batch: false if it has none, and nil if it has not been read.
-- This table becomes the reply.
local stored = {}
if crosses_slots then
  -- A node refuses a key that is another's, or that is not here while its slot moves. Since it
  -- has no objection to writing a key that it lets us read, the batch is all or nothing.
  local try = redis.pcall
  -- Redis 7.4 looks for a moving key in the slot of the command before, and so refuses it, unless
  -- that is the script's first. It must refuse the read too, so no key's read comes first.
  try('STRLEN', keys[#keys])
  -- This makes the table at its full size.
  stored = {unpack(keys)}
  for key = 1, #keys do
    -- MGET would cost a table for each key.
    local value = try('GETRANGE', keys[key], '0', '-1')
    if value.err then return {} end
    stored[key] = value ~= '' and value
  end
elseif read_all == 1 then
  stored = call('MGET', unpack(keys))
end

-- Returns the end of the fixed window that begins with a charge made now. Lua knows no time
-- zones, so a shape has the calendar's boundaries around its sender's time, and the earliest
-- that is still ahead on Redis's clock ends the window.
local function window_end(period, edge1, edge2, edge3)
  if edge1 > now then return edge1 end
  if edge2 > now then return edge2 end
  if edge3 > now then return edge3 end
  return now - now % period + period
end

