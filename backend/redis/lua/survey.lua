-- Looks for keys on the one server that runs it, and has those that it finds lapse.
--
-- KEYS   keys that probe.lua has just written, one by one
-- ARGV   such keys instead, in a script across slots
-- Reply  how many of them are here
local found = 0
for _, key in ipairs(#KEYS > 0 and KEYS or ARGV) do
  -- PEXPIRE returns 1 if the key exists, and 0 if not.
  found = found + redis.call('PEXPIRE', key, 1)
end
return found
