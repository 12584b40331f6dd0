-- Replaces this replica's note under each key, and reads everyone's, as backend.Board describes.
--
-- KEYS     hashes of notes by replica. A note starts with the time at which it lapses, as a double
-- ARGV[1]  this replica's id
-- ARGV[2]  the time for clock
-- ARGV...  for each key, the note ('' only to read) and the time to keep the key until (or 0)
-- Reply    the time, and then a list of each key's notes

-- How long a key outlives a replica's first note, in microseconds.
local GRACE = 5e6

local replica = ARGV[1]
local now = clock(tonumber(ARGV[2]))
-- The time goes as text, since some servers would round it on its way out as a double.
local reply = {string.format('%.0f', now)}

for i, key in ipairs(KEYS) do
  local note = ARGV[2 * i + 1]
  local keep_until = tonumber(ARGV[2 * i + 2])
  if note ~= '' then
    local is_first_note = redis.call('HSET', key, replica, note) == 1
    if is_first_note then
      -- Only a first note makes the hash grow, so that is when lapsed notes go.
      local fields = redis.call('HGETALL', key)
      for j = 1, #fields, 2 do
        local lapses_at = struct.unpack('<d', fields[j + 1])
        if lapses_at < now then redis.call('HDEL', key, fields[j]) end
      end
      -- The key may be new, and must not be left without a TTL.
      keep_until = math.max(keep_until, struct.unpack('<d', note) + GRACE)
    end
    -- A TTL is never shortened, since another replica may need the key for longer.
    local lifetime_ms = math.max(math.ceil((keep_until - now) / 1000), 1)
    if keep_until > 0 and redis.call('PTTL', key) < lifetime_ms then
      redis.call('PEXPIRE', key, string.format('%d', lifetime_ms))
    end
  end
  reply[i + 1] = redis.call('HVALS', key)
end
return reply
