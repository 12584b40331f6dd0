-- Writes a restored bucket and its ledger, unless they have changed since they were read.
--
-- KEYS   1  the bucket
--        2  its ledger
-- ARGV   1, 2  what the bucket and the ledger held, or '' for nothing
--        3, 4  what they are to hold
--        5, 6  their lifetimes in seconds
--        7  'steady' or 'window' if the change only adds to the bucket's numbers, or else ''
-- Reply  1 if they are written, or 0
local STATE, STATE_SIZE = '<ddddd', 40
local MAX_TOKENS = 4e15 -- backend.MaxTokens
local old, old_ledger, new, new_ledger, lifetime, ledger_lifetime, adds = unpack(ARGV)

local stored = redis.call('MGET', KEYS[1], KEYS[2])
if (stored[2] or '') ~= old_ledger then return 0 end

local present = stored[1] or ''
if present ~= old then
  -- A busy bucket changes between any two round trips. So what was to be added to the state
  -- that was read is added to this one, if that means the same.
  if adds == '' or #present ~= STATE_SIZE or #old ~= STATE_SIZE or #new ~= STATE_SIZE then return 0 end
  local used, at, aux, price, expires = struct.unpack(STATE, present)
  local old_used, old_at, old_aux, old_price, old_expires = struct.unpack(STATE, old)
  local new_used, new_at, new_aux, _, new_expires = struct.unpack(STATE, new)
  if price ~= old_price then return 0 end
  if adds == 'steady' then
    -- The take script may have marked an expiry with half a microsecond.
    local later = math.floor(expires) - math.floor(old_expires)
    expires = new_expires + later
    lifetime = string.format('%d', lifetime + math.max(math.ceil(later / 1e6), 0))
  elseif at == old_at and aux == old_aux and expires == old_expires then
    at, aux, expires = new_at, new_aux, new_expires
  else
    return 0
  end
  used = math.max(math.min(used + new_used - old_used, MAX_TOKENS), 0)
  new = struct.pack(STATE, used, at, aux, price, expires)
end

-- Redis refuses only a script's first write when out of memory, so it is both or neither.
redis.call('SETEX', KEYS[1], lifetime, new)
if new_ledger ~= old_ledger then redis.call('SETEX', KEYS[2], ledger_lifetime, new_ledger) end
return 1
