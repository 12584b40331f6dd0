-- Part of the take script, whose KEYS, ARGV and reply arithmetic.lua gives.
--
-- This file reads the arguments, and decides the usual batch: charges on plain token
-- buckets, each at the price it is stored at. Every key is read once and written at most
-- once, after the last call. At anything else it gives up, having written nothing, and
-- take.lua decides the batch.
--
-- It repeats token_bucket.lua's arithmetic in one long loop, and makes no table or closure
-- for a key, since Redis's time goes mostly to allocating and to calls. For the same reason
-- it rounds x up to a multiple of n as x + -x % n, and not with math.ceil.
--
-- The head is these fields, in the letters of struct.unpack, and then the shapes:
--   d   now       the time, or 0 for Redis's own
--   d   grace     how long a key is to outlive its bucket
--   B   plain     1 if every request is an ordinary charge on a token bucket
--   B   read_all  1 if all keys may be read with one MGET, as those of a plain batch always may
--
-- A shape is backend.Shape:
--   dddd  capacity, price, gain, every
--   BBB   algorithm, stepped, whether its windows are billing cycles
--   dd    spent, period
--   ddd   the ends of three calendar windows, or zeros
--
-- The body is the requests of each call in turn:
--   H   key        an index into KEYS
--   I4  shape      an offset into the head
--   H   following  how many more requests the call has
--   d   cost
--   H   parent     an index into KEYS, or 0
--   H   tombstone  an index into KEYS, or 0
--   B   op
--   B   flags      1 for always, plus 2 for advisory
--   H   group      the quota group, or 0
--   dd  two extra numbers, which take.lua explains

local keys = KEYS
local head = ARGV[1]
local body = ARGV[2]
local REQUEST_SIZE = 40

local now, grace, plain, read_all = unpack_at('<ddBB', head)
if now == 0 then
  local time = call('TIME')
  now = time[1] * 1e6 + time[2]
end

-- Each key's value before the batch: false if it has none, and nil if it has not been read.
-- This table becomes the reply.
local stored
if read_all == 1 then
  stored = call('MGET', unpack(keys))
else
  stored = {}
end

if plain == 1 then
  -- Setting a TTL costs as much as the rest of a write. So the key of a bucket that lasts
  -- over LASTING is kept to the next multiple of TTL_STEP, and while the bucket expires before
  -- that, its bytes are overwritten and its TTL is left alone. MARK is added to its expiry to
  -- say so. Any other writer sets a TTL of its own, and leaves the mark off.
  local TTL_STEP = 64e6
  local LASTING = 4e6
  local MARK = 0.5
  local MARKABLE = 2 ^ 52 -- From here on a double has no room for a half.

  -- What is to be written, by key. A lifetime is in seconds, or 0 to leave the TTL as it is.
  local values = {}
  local lifetimes = {}

  -- A call's earlier charges are undone if a later one is denied. So this holds the pending
  -- value that a request replaced, under its position, and the lifetime, under minus that.
  -- Most batches never need it.
  local replaced = nil
  local call_start = 1
  local call_passes = true

  -- New buckets of one shape and cost come out alike. This holds the first of each shape.
  local first_new = {}
  -- The shape that was last unpacked, which is mostly the next one too.
  local unpacked_shape, capacity, price, gain, every
  local gave_up = false

  for position = 1, #body, REQUEST_SIZE do
    local key, shape, following, cost = unpack_at('<HI4Hd', body, position)
    local pending = values[key]
    local value = pending or stored[key]
    local lifetime = 0
    if pending then
      lifetime = lifetimes[key]
      -- The last request of a call is never undone.
      if following > 0 then
        replaced = replaced or {}
        replaced[position] = pending
        replaced[-position] = lifetime
      end
    end

    -- Either branch leaves in value the bucket after the charge, or nil if that is denied.
    local alike = not value and first_new[shape]
    if alike and alike.cost == cost then
      value = alike.value
      lifetime = alike.lifetime
    else
      if shape ~= unpacked_shape then
        unpacked_shape = shape
        capacity, price, gain, every = unpack_at('<dddd', head, shape)
      end

      -- A new bucket is full. As in token_bucket.lua, at is the last refill, and aux the
      -- fraction of a token that was left over from it.
      local is_new = not value
      local used = 0
      local at = now
      local aux = 0
      local key_kept_until = 0
      if value then
        local stored_price, expires
        if #value == STATE_SIZE then
          used, at, aux, stored_price, expires = unpack_at(STATE, value)
        end
        -- The limit has changed, or the clock has stepped back. A value of another size ends
        -- here too, since it has given no price.
        if stored_price ~= price or at > now + CLOCK_SLACK or aux >= every then
          gave_up = true
          break
        end
        if expires % 1 > 0 then
          expires = expires - MARK
          key_kept_until = expires + -expires % TTL_STEP
        end

        if expires <= now then
          used = 0
          at = now
          aux = 0
        elseif at + (used * every - aux) / gain > expires + 2 then
          -- It would be full only after it expires, by more than rounding explains. So its
          -- rate has been lowered, and even a denial must put off its expiry.
          gave_up = true
          break
        elseif at < now then
          -- This is muldiv, with its usual case written out to spare the call.
          local gained = (now - at) * gain
          local fraction
          if gained < MAX_TOKENS then
            fraction = gained % every
            gained = (gained - fraction) / every
          else
            gained, fraction = muldiv(now - at, gain, every)
          end
          aux = aux + fraction
          if aux >= every then
            gained = gained + 1
            aux = aux - every
          end
          used = used - gained
          at = now
          if used <= 0 then
            used = 0
            aux = 0
          end
        end
      end

      used = used + cost
      if used <= capacity then
        -- The bucket expires when it is full again.
        local refill_time = (used * every - aux) / gain
        local expires
        if refill_time < MAX_TOKENS then
          expires = at + (refill_time + -refill_time % 1)
        else
          expires = at + MAX_TOKENS
        end

        if refill_time > LASTING and expires < MARKABLE then
          if expires > key_kept_until then
            lifetime = (expires + -expires % TTL_STEP - now + grace) / 1e6
            lifetime = lifetime + -lifetime % 1
          end
          expires = expires + MARK
        else
          lifetime = (expires - now + grace) / 1e6
          lifetime = lifetime + -lifetime % 1
        end

        value = pack(STATE, used, at, aux, price, expires)
        if is_new and not alike then
          first_new[shape] = {cost = cost, value = value, lifetime = lifetime}
        end
      else
        value = nil
      end
    end

    if call_passes and value then
      values[key] = value
      lifetimes[key] = lifetime
    elseif call_passes then
      -- This is the call's first denial. A key that had nothing pending goes back to nil.
      call_passes = false
      for earlier = call_start, position - 1, REQUEST_SIZE do
        local earlier_key = unpack_at('<H', body, earlier)
        values[earlier_key] = replaced and replaced[earlier]
        lifetimes[earlier_key] = replaced and replaced[-earlier]
      end
    end
    if following == 0 then
      call_start = position + REQUEST_SIZE
      call_passes = true
    end
  end

  if not gave_up then
    -- Formatting a number is slow, and lifetimes mostly repeat.
    local last_lifetime, lifetime_text
    for key = 1, #keys do
      local lifetime = lifetimes[key]
      if lifetime == 0 then
        call('SETRANGE', keys[key], '0', values[key])
      elseif lifetime then
        if lifetime ~= last_lifetime then
          last_lifetime = lifetime
          lifetime_text = string.format('%d', lifetime)
        end
        call('SETEX', keys[key], lifetime_text, values[key])
      end
    end
    stored[#keys + 1] = pack('<dd', now, #body / REQUEST_SIZE)
    return stored
  end
end
