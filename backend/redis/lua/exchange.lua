-- Each of KEYS is a hash of notes by replica. ARGV is this replica, the clock,
-- and then its note and KeepUntil for each key. Returns the time, and each key's notes.
local now = clock(tonumber(ARGV[2]))
-- As text, since some servers would round it on its way out as a double.
local reply = {string.format('%.0f', now)}

for i, key in ipairs(KEYS) do
  local note, keep = ARGV[2 * i + 1], tonumber(ARGV[2 * i + 2])
  if note ~= '' then
    -- Only a newcomer makes the hash grow, so that is when lapsed notes go.
    if redis.call('HSET', key, ARGV[1], note) == 1 then
      local notes = redis.call('HGETALL', key)
      for j = 1, #notes, 2 do
        if struct.unpack('<d', notes[j + 1]) < now then redis.call('HDEL', key, notes[j]) end
      end
      keep = math.max(keep, struct.unpack('<d', note) + 5e6)
    end
    local lifetime = math.max(math.ceil((keep - now) / 1000), 1)
    if keep > 0 and redis.call('PTTL', key) < lifetime then
      redis.call('PEXPIRE', key, string.format('%d', lifetime))
    end
  end
  reply[i + 1] = redis.call('HVALS', key)
end
return reply
