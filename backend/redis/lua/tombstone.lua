-- Part of the take script. A reset leaves a tombstone under a key of its own: a state whose
-- at is the time of the reset, and which lasts as long as the wiped usage would have.

-- Notes a reset in a bucket's tombstone. It returns the request's cost and two extra numbers,
-- which are changed if it corrects a charge that has been wiped.
local function heed_tombstone(tombstone, bucket, op, cost, extra1, extra2)
  if op == RESET then
    -- A reset lands even if its call is denied, so this needs no journal.
    if bucket.expires > now then
      tombstone.at = now
      tombstone.price = 1
      tombstone.expires = max(bucket.expires, tombstone.expires)
      tombstone.dirty = true
    end
  elseif tombstone.expires > now then
    -- There is nothing left of a wiped charge to give back, or for an extra to join.
    if op == REFUND and extra1 <= tombstone.at then return 0, 0, 0 end
    if op ~= REFUND and extra2 <= tombstone.at then return cost, extra1, 0 end
  end
  return cost, extra1, extra2
end
